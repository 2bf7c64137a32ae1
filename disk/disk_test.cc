// The disk with its real threads. These are the tests that ThreadSanitizer is for.
#include "disk/disk.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <functional>
#include <iterator>
#include <memory>
#include <span>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "cleaner/placement.h"
#include "control/json.h"
#include "control/service.h"
#include "control/session.h"
#include "disk/connection.h"
#include "disk/image.h"
#include "disk/reports.h"
#include "disk/settings.h"
#include "engine/base/at_exit.h"
#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/format/geometry.h"
#include "engine/store/annex.h"
#include "engine/store/log_device.h"
#include "recovery/create.h"
#include "testing/access.h"
#include "testing/expect.h"
#include "testing/ledger.h"
#include "testing/random.h"
#include "testing/rig.h"
#include "testing/seams.h"
#include "testing/sim_annex.h"
#include "testing/sim_store.h"

namespace logdisk {
namespace {

using namespace std::chrono_literals;

std::unique_ptr<Disk> start_disk(const Geometry& geometry, const Settings& settings,
                                 std::shared_ptr<Annex> annex = std::make_shared<Annex>()) {
  silence_log();
  auto store = std::make_unique<SimStore>(geometry.store_bytes());
  format_store(*store, geometry, 1);
  auto disk = std::make_unique<Disk>(LockedImage(std::move(store), "image", std::move(annex)), settings);
  disk->start();
  return disk;
}

void in_parallel(uint64_t count, const std::function<void(uint64_t)>& work) {
  std::vector<std::jthread> threads;
  threads.reserve(count);
  for (uint64_t index = 0; index < count; ++index) {
    threads.emplace_back([&work, index] {
      try {
        work(index);
      } catch (const std::exception& error) {
        ADD_FAILURE() << "thread " << index << ": " << error.what();
      }
    });
  }
}

// Owns one part of the disk, and checks that it always reads what it last wrote.
void write_and_verify(Connection& connection, uint64_t seed, uint64_t start, uint64_t length) {
  Random random(seed);
  std::vector<std::byte> model(length, std::byte{1});
  connection.write(start, model, false);
  for (int step = 0; step < 2500; ++step) {
    const uint64_t unit = random.one_in(4) ? 512 : kBlockBytes;
    const uint64_t bytes = random.one_in(400) ? length : random.between(1, 3) * unit;
    const uint64_t offset = random.below((length - bytes) / unit + 1) * unit;
    const std::span part = std::span(model).subspan(offset, bytes);
    if (random.one_in(4)) {
      std::vector<std::byte> found(bytes);
      connection.read(start + offset, found);
      ASSERT_TRUE(std::ranges::equal(found, part));
    } else if (random.one_in(30)) {
      std::ranges::fill(part, std::byte{});
      connection.zero(start + offset, bytes, random.one_in(8));
    } else {
      std::ranges::fill(part, static_cast<std::byte>(step));
      connection.write(start + offset, part, random.one_in(8));
    }
  }
}

class Threads : public testing::TestWithParam<FillHoles> {};

TEST_P(Threads, ClientsCommandsAndBackgroundWorkAllAtOnce) {
  constexpr uint64_t kClients = 4;
  constexpr uint64_t kPart = 4 * kMiB;
  const auto disk =
      start_disk(small_geometry(kClients * kPart),
                 {.cache_bytes = 24 * kBlockBytes, .fill_holes = GetParam(), .history = 1s, .history_interval = 20ms});
  std::atomic<uint64_t> running = kClients;
  Service service(*disk);
  const auto findings = [&] {
    const Json report = service.call({{"command", "check"}}, ignore_progress).result;
    return report["table_problems"].dump() + report["header_problems"].dump() + report["damaged"].dump();
  };
  in_parallel(kClients + 1, [&](uint64_t index) {
    if (index < kClients) {
      const AtExit done([&] { --running; });
      Connection connection(*disk, "", false);
      return write_and_verify(connection, index, index * kPart, kPart);
    }
    for (int round = 0; running > 0 && round < 8; ++round) {
      for (const char* command : {"status", "list", "compact"}) service.call({{"command", command}}, ignore_progress);
      ASSERT_EQ(findings(), "[][][]");
    }
  });
  EXPECT_EQ(findings(), "[][][]");
  disk->stop();
  EXPECT_GT(image_of(*disk).cleaner.stats().segments_cleaned, 0U);
}

INSTANTIATE_TEST_SUITE_P(Disk, Threads, testing::Values(FillHoles::kOff, FillHoles::kOn));

// Two writers share each block, and each writes its own half.
void write_halves(Ledger& ledger, Connection& connection, uint64_t writer, const std::atomic<bool>& stop) {
  constexpr uint64_t kHalf = kBlockBytes / kSectorBytes / 2;
  for (Random random(writer); !stop;) {
    const uint64_t blocks = random.one_in(2) ? 64 : Ledger::kSectors / (2 * kHalf);
    const uint64_t first = (random.below(blocks) * 2 + writer) * kHalf;
    ledger.write(connection, first, kHalf);
    if (random.one_in(4)) ledger.read(connection, first, ledger.ended(first, kHalf));
    if (random.one_in(64)) connection.flush();
  }
}

TEST_P(Threads, WithAConstantChecksumWritersAndScannersSeeOnlyTheRightBlocks) {
  const ConstantChecksums constant;
  const auto disk =
      start_disk(plan_geometry({Ledger::kSectors * kSectorBytes, 40 * kMiB, kMinSegmentBytes}),
                 {.cache_bytes = kMiB, .fill_holes = GetParam(), .history = 1s, .history_interval = 20ms});
  Ledger ledger;
  Connection connection(*disk, "", false);
  ledger.write(connection, 0, Ledger::kSectors);
  std::atomic<bool> stop = false;
  const auto call = [&](const Json& request) { return Service(*disk).call(request, ignore_progress).result; };
  const auto take_and_read_a_snapshot = [&] {
    const std::vector<uint32_t> before = ledger.ended(0, Ledger::kSectors);
    call({{"command", "create"}, {"name", "now"}});
    {
      Connection snapshot(*disk, "now", true);
      const std::vector<uint32_t> first = ledger.scan(snapshot, &before);
      EXPECT_TRUE(ledger.scan(snapshot, &before) == first);
    }
    call({{"command", "delete"}, {"name", "now"}});
  };
  const auto compact_and_scrub = [&] {
    const AtExit done([&] { stop = true; });
    // The first rounds may end before the writers have scattered anything.
    for (int round = 0; round < 3 || (round < 1000 && disk->status().cleaning.reordered_bytes == 0); ++round) {
      call({{"command", "compact"}});
      const Json report = call({{"command", "check"}});
      ASSERT_EQ(report["table_problems"].dump() + report["damaged"].dump(), "[][]");
    }
  };
  in_parallel(5, [&](uint64_t index) {
    Connection own(*disk, "", false);
    if (index < 2) return write_halves(ledger, own, index, stop);
    if (index == 2) return compact_and_scrub();
    do {
      index == 3 ? void(ledger.scan(own)) : take_and_read_a_snapshot();
    } while (!stop);
  });
  ledger.scan(connection);
  disk->stop();
  EXPECT_GT(image_of(*disk).cleaner.stats().blocks_reordered, 0U);
  EXPECT_GT(core_of(*disk).tables.points_forgotten, 0U);
}

TEST(Disk, ClientsShareALogDeviceUntilItFails) {
  constexpr uint64_t kClients = 4;
  constexpr uint64_t kPart = 4 * kMiB;
  constexpr uint64_t kWritesToTheDevice = 150;
  const auto annex = std::make_shared<SimAnnex>();
  annex->log_device = std::make_shared<SimStore>(kLeastLogBytes);
  annex->log_device->fail_after(kWritesToTheDevice, true);
  const auto disk = start_disk(small_geometry(kClients * kPart), {.log_device = "log"}, annex);
  in_parallel(kClients + 1, [&](uint64_t index) {
    if (index == kClients) return void(Service(*disk).call({{"command", "compact"}}, ignore_progress));
    Connection connection(*disk, "", false);
    write_and_verify(connection, index, index * kPart, kPart);
  });
  const Status::LogDevice device = disk->status().log_device.value_or(Status::LogDevice{});
  EXPECT_EQ(device.state, Status::LogDevice::State::kFailed);
  // The claim took a sync and a write.
  EXPECT_EQ(device.commits.count, kWritesToTheDevice - 2);
  EXPECT_GT(device.commits.passed_on, 0U);
  EXPECT_FALSE(image_of(*disk).lineage.names_log_device());
}

TEST(Disk, EightConnectionsWritingSectorsOfOneBlockAllKeepTheirData) {
  const auto disk = start_disk(small_geometry(), {});
  in_parallel(8, [&](uint64_t sector) {
    Connection connection(*disk, "", false);
    for (int round = 1; round <= 400; ++round) {
      const std::vector<std::byte> data(512, static_cast<std::byte>(round));
      std::vector<std::byte> found(512);
      connection.write(sector * 512, data, round % 16 == 0);
      connection.read(sector * 512, found);
      ASSERT_EQ(found, data);
    }
  });
}

TEST(Disk, AScanSeesWritesToWhatWasReadAhead) {
  constexpr uint64_t kStep = 96 * kKiB + 512;
  const auto disk = start_disk(small_geometry(24 * kMiB), {});
  Connection writer(*disk, "", false);
  std::vector<std::byte> model(24 * kMiB);
  for (size_t i = 0; i < model.size(); i += 500) model[i] = static_cast<std::byte>(i / 500);
  writer.write(0, model, true);
  Random random(1);
  std::vector<std::byte> found(kStep);
  for (uint64_t offset = 0; offset + kStep <= model.size(); offset += kStep) {
    if (const uint64_t ahead = offset + random.below(3 * kMiB); random.one_in(16) && ahead < model.size()) {
      model[ahead] = ~model[ahead];
      writer.write(ahead, {&model[ahead], 1}, false);
    }
    writer.read(offset, found);
    ASSERT_TRUE(std::ranges::equal(found, std::span(model).subspan(offset, kStep))) << offset;
  }
}

TEST(Disk, AShortRunOfSmallReadsIsWidenedAndABadBlockAheadFailsOnlyItsOwnRead) {
  const auto disk = start_disk(small_geometry(), {});
  Connection connection(*disk, "", false);
  const std::vector<std::byte> data(kMiB, std::byte{1});
  connection.write(0, data, true);
  std::vector<std::byte> found(kBlockBytes);
  const auto read_block = [&](uint64_t block) { connection.read(block * kBlockBytes, found); };
  const auto cached = [&] {
    const Lock lock(core_of(*disk).mutex);
    return core_of(*disk).tables.blocks.size();
  };
  read_block(100);
  EXPECT_EQ(cached(), 1U);
  read_block(101);
  EXPECT_EQ(cached(), 6U);

  Lock lock(core_of(*disk).mutex);
  Block junk{};
  core_of(*disk).store.write_block(core_of(*disk).tables.map.get({110}).place(), junk);
  lock.unlock();
  for (uint64_t block = 102; block < 120; ++block)
    EXPECT_EQ(error_of([&] { read_block(block); }), block == 110 ? EIO : 0);
}

TEST(Disk, NothingIsAcknowledgedAfterTheLastFlush) {
  const auto disk = start_disk(small_geometry(), {});
  Connection connection(*disk, "", false);
  const std::vector<std::byte> data(kBlockBytes, std::byte{1});
  connection.write(0, data, false);
  disk->stop();
  EXPECT_EQ(core_of(*disk).log.durable(), core_of(*disk).log.appended());
  EXPECT_EQ(error_of([&] { connection.write(0, data, false); }), ESHUTDOWN);
}

TEST(Disk, AnIncrementalBackupNeedsItsExactBase) {
  const auto disk = start_disk(small_geometry(), {});
  Service service(*disk);
  service.call({{"command", "create"}, {"name", "a"}}, ignore_progress);
  const std::string time = service.call({{"command", "list"}}, ignore_progress).result["snapshots"][0]["time"];
  const auto backup_since = [&](const std::string& since) {
    return error_of([&] {
      service.call({{"command", "backup"}, {"snapshot", "a"}, {"since", since}}, ignore_progress);
    });
  };
  EXPECT_EQ(backup_since('@' + time), 0);
  EXPECT_EQ(backup_since("@2999-01-01T00:00Z"), ENOENT);
}

TEST(Disk, ABackupGetsItsRangesEndToEndWhateverItReadBefore) {
  const auto disk = start_disk(small_geometry(), {});
  std::vector<std::byte> model(8 * kBlockBytes);
  Random random(1);
  std::ranges::generate(model, [&] { return static_cast<std::byte>(random.below(256)); });
  Connection(*disk, "", false).write(0, model, false);
  model.resize(2 * model.size());
  Service service(*disk);
  service.call({{"command", "create"}, {"name", "a"}}, ignore_progress);
  service.call({{"command", "backup"}, {"snapshot", "a"}}, ignore_progress);
  // Some ranges end within a block, and those from 32768 are holes.
  for (const char* ranges : {"[[0, 32768]]", "[[8192, 100], [0, 8192], [20480, 4097], [4096, 1]]", "[[32768, 8192]]",
                             "[[4096, 8192], [0, 4096]]", "[[40960, 4096], [32768, 5000]]"}) {
    std::vector<std::byte> expected;
    for (const Json& range : Json::parse(ranges))
      std::ranges::copy(std::span(model).subspan(range[0], range[1]), std::back_inserter(expected));
    const Reply reply = service.call({{"command", "read"}, {"ranges", Json::parse(ranges)}}, ignore_progress);
    EXPECT_TRUE(std::ranges::equal(reply.data, expected)) << ranges;
  }
}

// The command resolves the user's time to a point's exact time, and that point may be thinned before the next request.
TEST(Disk, ARollbackOrBackupNeverFallsBackToAnOlderPoint) {
  const auto disk = start_disk(small_geometry(), {});
  Service service(*disk);
  service.call({{"command", "create"}, {"name", "a"}}, ignore_progress);
  for (const auto& [command, key] : {std::pair("rollback", "name"), std::pair("backup", "snapshot")}) {
    const Json request{{"command", command}, {key, "@2999-01-01T00:00Z"}};
    EXPECT_EQ(error_of([&] { service.call(request, ignore_progress); }), ENOENT) << command;
  }
}

TEST(Disk, MalformedRequestsAreRefused) {
  const auto disk = start_disk(small_geometry(), {});
  Service service(*disk);
  for (const char* request : {R"({})", R"({"command": 1})", R"({"command": "fly"})", R"({"command": "create"})",
                              R"({"command": "resize", "size_bytes": -1})", R"({"command": "changes", "offset": 0})"}) {
    EXPECT_EQ(error_of([&] { service.call(Json::parse(request), ignore_progress); }), EINVAL) << request;
  }
}

}  // namespace
}  // namespace logdisk

// Sequential reads of scattered blocks, with all of a disk's threads at work.
#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <functional>
#include <future>
#include <memory>
#include <optional>
#include <span>
#include <string_view>
#include <thread>
#include <utility>
#include <vector>

#include "disk/connection.h"
#include "disk/disk.h"
#include "disk/gatherer.h"
#include "disk/image.h"
#include "disk/scan_detector.h"
#include "disk/scan_position.h"
#include "disk/settings.h"
#include "engine/base/block.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"
#include "recovery/create.h"
#include "testing/access.h"
#include "testing/expect.h"
#include "testing/random.h"
#include "testing/rig.h"
#include "testing/sim_store.h"

namespace logdisk {
namespace {

using namespace std::chrono_literals;

// A disk whose blocks were written once each, in random order, on a store that is slow at small reads.
class DiskScan : public testing::Test {
 protected:
  static constexpr uint64_t kBlocks = 32 * kMiB / kBlockBytes;

  DiskScan() {
    silence_log();
    const Geometry geometry = plan_geometry({.disk_bytes = kBlocks * kBlockBytes, .store_bytes = 80 * kMiB});
    auto store = std::make_unique<SimStore>(geometry.store_bytes());
    format_store(*store, geometry, 1);
    store->read_fails = [this, end = uint64_t{0}](const Transfer& transfer) mutable {
      if (std::exchange(end, transfer.offset + transfer.bytes) == transfer.offset) return false;
      ++operations;
      if (const auto action = std::exchange(before_operation, nullptr)) action();
      std::this_thread::sleep_for(1ms);
      return false;
    };
    disk = std::make_unique<Disk>(LockedImage(std::move(store), "image"), Settings{});
    disk->start();
    Connection connection(*disk, "", false);
    for (uint64_t i = 0; i < kBlocks; ++i) write(connection, i * 2731 % kBlocks, 1);
    connection.flush();
  }

  static void write(Connection& connection, uint64_t block, uint64_t version) {
    Block data;
    data.as<std::array<uint64_t, kBlockBytes / 8>>().fill(version << 32 | block);
    connection.write(block * kBlockBytes, data.bytes, false);
  }

  // Calls `found` with each block and its version.
  void scan(std::string_view name, const std::function<void(uint64_t, uint64_t)>& found) {
    Connection connection(*disk, name, false);
    std::vector<Block> blocks(64);
    for (uint64_t first = 0; first < kBlocks; first += blocks.size()) {
      connection.read(first * kBlockBytes, std::as_writable_bytes(std::span(blocks)));
      for (uint64_t i = 0; i < blocks.size(); ++i) {
        const uint64_t word = blocks[i].as<uint64_t>();
        ASSERT_EQ(word % (uint64_t{1} << 32), first + i);
        found(first + i, word >> 32);
      }
    }
  }

  std::atomic<uint64_t> operations = 0;
  std::function<void()> before_operation;  // Runs once.
  std::unique_ptr<Disk> disk;
};

TEST_F(DiskScan, OfASnapshotSharesReadsAndRewritesNothing) {
  disk->create_snapshot("then", std::nullopt);
  scan("then", [](uint64_t /*block*/, uint64_t version) { ASSERT_EQ(version, 1U); });
  EXPECT_LT(operations, kBlocks / 2);
  EXPECT_EQ(disk->status().cleaning.reordered_bytes, 0U);
}

TEST_F(DiskScan, WritesBackWhatItPaidForAndSeesEveryWriteAheadOfIt) {
  Connection writer(*disk, "", false);
  std::vector<uint64_t> versions(kBlocks, 1);
  Random random(1);
  uint64_t reordered = 0;
  scan("", [&](uint64_t block, uint64_t version) {
    ASSERT_EQ(version, versions[block]);
    if (block % 64 != 63) return;
    const uint64_t ahead = std::min(kBlocks - 1, block + random.between(1, 4096));
    write(writer, ahead, ++versions[ahead]);
    reordered = disk->status().cleaning.reordered_bytes;
  });
  EXPECT_GT(reordered, 0U);
  EXPECT_TRUE(disk->check(ignore_progress).damaged.empty());
}

TEST_F(DiskScan, AStopDoesNotWaitForAWindow) {
  const ScanPosition position{kLive, 0, 8 * kMiB, kBlocks * kBlockBytes};
  std::promise<void> hung;
  std::promise<void> released;
  Gatherer gatherer(image_of(*disk).engine);
  before_operation = [&] {
    hung.set_value();
    released.get_future().wait();
  };
  std::jthread reader([&] { gatherer.await(position); });
  hung.get_future().wait();
  gatherer.stop();
  reader.join();
  EXPECT_FALSE(gatherer.reach(position));
  released.set_value();
}

TEST(ScanDetector, AReadThatWasOvertakenDoesNotEndTheScan) {
  ScanDetector detector;
  for (const uint64_t mebibyte : {0, 1, 2, 3, 5, 6}) detector.on_read(mebibyte * kMiB, kMiB);
  EXPECT_TRUE(detector.on_read(4 * kMiB, kMiB).in_scan());
  EXPECT_TRUE(detector.on_read(7 * kMiB, kMiB).in_scan());
  EXPECT_FALSE(detector.on_read(100 * kMiB, kMiB).in_scan());
}

}  // namespace
}  // namespace logdisk

// Named volumes: their clients, their tokens and their limits.
#include "engine/volumes.h"

#include <fmt/core.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <future>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "disk/connection.h"
#include "disk/disk.h"
#include "disk/image.h"
#include "disk/lineage_keeper.h"
#include "disk/reports.h"
#include "disk/settings.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/demand.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/format/volume_format.h"
#include "recovery/create.h"
#include "testing/expect.h"
#include "testing/random.h"
#include "testing/rig.h"
#include "testing/sim_annex.h"
#include "testing/sim_store.h"

namespace logdisk {
namespace {

using namespace std::chrono_literals;

// With the disk's real threads. The main disk shows a base.
class DiskVolumes : public ::testing::Test {
 public:
  DiskVolumes() {
    silence_log();
    const Geometry geometry =
        plan_geometry({.disk_bytes = 2 * kMiB, .store_bytes = 48 * kMiB, .segment_bytes = kMinSegmentBytes});
    auto store = std::make_unique<SimStore>(geometry.store_bytes());
    annex->base = make_sim_base(geometry.disk_blocks, 1);
    format_store(*store, geometry, 1, annex->base->item());
    disk = std::make_unique<Disk>(LockedImage(std::move(store), "image", annex),
                                  Settings{.cache_bytes = kMiB, .history = 1s, .history_interval = 100ms});
    disk->start();
  }

  [[nodiscard]] std::vector<std::byte> contents(const std::string& name) const {
    Connection connection(*disk, name, true);
    std::vector<std::byte> data(connection.size());
    connection.read(0, data);
    return data;
  }

  [[nodiscard]] int refusal(const std::string& name) const {
    return error_of([&] { const Connection connection(*disk, name, false); });
  }

  // Writes at random, and requires each read to show exactly what this one writer left.
  void use(const std::string& name, uint64_t seed, int requests) const {
    Random random(seed);
    std::vector<std::byte> expected = contents(name);
    Connection connection(*disk, name, false);
    for (int i = 0; i < requests; ++i) {
      const uint64_t bytes = random.between(1, 3 * kBlockBytes);
      const uint64_t offset = random.below(expected.size() - bytes);
      const std::span part = std::span(expected).subspan(offset, bytes);
      std::vector<std::byte> found(bytes);
      connection.read(offset, found);
      ASSERT_TRUE(std::ranges::equal(found, part)) << name << " at " << offset;
      std::ranges::fill(part, static_cast<std::byte>(random.below(4) * seed));
      connection.write(offset, part, random.one_in(50));
    }
    ASSERT_TRUE(contents(name) == expected) << name;
  }

  std::shared_ptr<SimAnnex> annex = std::make_shared<SimAnnex>();
  std::unique_ptr<Disk> disk;
};

TEST_F(DiskVolumes, ClientsSeeOnlyTheirOwnWritesWhileOriginsComeAndGo) {
  disk->create_volume({.name = "0-0", .source = ""});
  disk->create_volume({.name = "1-0", .source = "0-0"});
  std::vector<std::future<void>> jobs;
  jobs.reserve(4);
  for (const int line : {0, 1}) {
    jobs.push_back(std::async(std::launch::async, [this, line] {
      for (int generation = 0; generation < 8; ++generation) {
        const std::string name = fmt::format("{}-{}", line, generation);
        const std::string next = fmt::format("{}-{}", line, generation + 1);
        use(name, 10 * line + generation + 1, 150);
        const std::vector<std::byte> before = contents(name);
        disk->create_snapshot("kept", {}, name);
        use(name, 50, 30);
        disk->roll_back("kept", ignore_progress, name);
        disk->create_volume({.name = next, .source = name});
        disk->delete_volume(name);
        ASSERT_TRUE(contents(next) == before) << next;
      }
    }));
  }
  jobs.push_back(std::async(std::launch::async, [this] { use("", 99, 1500); }));
  jobs.push_back(std::async(std::launch::async, [this] {
    disk->flatten(ignore_progress);
    EXPECT_EQ(disk->check(ignore_progress).table_problems, std::vector<std::string>{});
    disk->compact(ignore_progress);
  }));
  for (std::future<void>& job : jobs) job.get();
  const Findings findings = disk->check(ignore_progress);
  EXPECT_TRUE(findings.table_problems.empty() && findings.damaged.empty());
}

TEST_F(DiskVolumes, ATakeoverOrARollbackEndsOnlyThatVolumesName) {
  for (const char* name : {"a", "b"}) disk->create_volume({name, {kMiB}});
  disk->create_snapshots("all");
  const std::string main_disk = disk->resumable_name();
  const std::string a = disk->resumable_name("a");
  const std::string b = disk->resumable_name("b");
  const auto by = [](const char* verb, int seat) { return fmt::format("/{}/{:016x}/{:016x}/host", verb, seat, seat); };
  {
    Connection holder_of_b(*disk, b + by("claim", 1), false);
    const Connection holder_of_a(*disk, a + by("claim", 1), false);
    EXPECT_EQ(refusal(a + by("claim", 2)), EBUSY);
    EXPECT_EQ(refusal(main_disk + by("claim", 2)), 0);
    EXPECT_EQ(refusal(a + by("takeover", 2)), 0);
    EXPECT_EQ(refusal(a), ESTALE);
    disk->roll_back("all", ignore_progress);
    disk->roll_back("all", ignore_progress, "a");
    EXPECT_EQ(error_of([&] { disk->roll_back("all", ignore_progress, "b"); }), EBUSY);
    holder_of_b.zero(0, 1, true);
  }
  EXPECT_EQ(refusal(main_disk), ESTALE);
  EXPECT_EQ(refusal(b + by("resume", 1)), 0);
  disk->evict("holder:b");
  EXPECT_TRUE(disk->clients().holders.empty());
  disk->delete_volume("b");
  disk->create_volume({"b", {kMiB}});
  EXPECT_EQ(refusal(b), ESTALE);
}

TEST(Volumes, AKillAfterTheMainDisksRollbackKeepsTheirTokens) {
  Rig rig(small_geometry());
  const VolumeId volume = rig.create_volume("a", 10);
  rig.snapshot("then");
  const uint64_t token = rig.image().tenures.now(volume).token;
  rig.image().lineage.note_resuming_client(volume);
  rig.rollback("then");
  rig.kill();
  rig.open();
  EXPECT_EQ(rig.image().lineage.now().cause, Break::kRollback);
  EXPECT_EQ(rig.image().tenures.now(volume).token, token);
  rig.open();
  EXPECT_NE(rig.image().tenures.now(volume).token, token);
}

TEST(Volumes, ARollbackEndsTheTokenOfThatVolumeAloneAlsoAfterAKill) {
  Rig rig(small_geometry());
  const VolumeId volume = rig.create_volume("a", 10);
  const VolumeId other = rig.create_volume("b", 10);
  rig.snapshot("then", volume);
  const auto token_of = [&](VolumeId id) { return rig.image().tenures.now(id).token; };
  const uint64_t token = token_of(volume);
  const uint64_t others_token = token_of(other);
  rig.image().lineage.note_resuming_client(volume);
  rig.rollback("then", volume);
  EXPECT_NE(token_of(volume), token);
  rig.kill();
  rig.open();
  EXPECT_NE(token_of(volume), token);
  EXPECT_EQ(rig.image().tenures.why_ended(volume, token), describe(Break::kRollback));
  EXPECT_EQ(token_of(other), others_token);
}

TEST(Volumes, AnotherVolumesWritesCannotTakeTheRoomOfARollback) {
  Rig rig(small_geometry());
  const VolumeId other = rig.create_volume("other", 4096);
  rig.write(0, 1, 700);
  rig.snapshot("then");
  rig.write(0, 2, 700);
  std::optional<Shortage> meanwhile;
  rig.on_interleave = [&] {
    if (!rig.engine().rollback().target() || meanwhile) return;
    uint64_t pages = 0;
    while (rig.core().room.fits(pages + 1)) ++pages;
    meanwhile = rig.engine().shortage({.new_pages = pages, .volume = other});
    // Clients of other volumes go on.
    rig.write(0, 3, 1, other);
    EXPECT_TRUE(rig.engine().rollback().target());
  };
  rig.rollback("then");
  EXPECT_EQ(meanwhile, Shortage::kRollback);
  EXPECT_EQ(rig.read(699), 1U);
}

TEST(Volumes, AtItsQuotaAVolumeCanStillOverwriteAfterARollback) {
  Rig rig(small_geometry());
  rig.write(0, 1);
  rig.snapshot("of the main disk");
  rig.write(0, 2);
  const VolumeId volume = rig.create_volume({.name = "a", .size = {kMiB}, .quota_bytes = 20 * kBlockBytes});
  rig.write(0, 1, 10, volume);
  rig.snapshot("then", volume);
  rig.write(0, 2, 10, volume);
  EXPECT_EQ(error_of([&] { rig.write(10, 2, 1, volume); }), ENOSPC);
  rig.rollback("then", volume);
  rig.delete_snapshot("then", volume);
  rig.write(10, 3, 10, volume);
  rig.write(0, 4, 20, volume);
  EXPECT_EQ(error_of([&] { rig.write(20, 4, 1, volume); }), ENOSPC);
}

TEST(VolumesLong, TheLimitHoldsAndAllOfThemSurviveARestart) {
  Rig rig(small_geometry(48 * kMiB));
  rig.write(0, 1);
  for (size_t i = 0; i < kMaxVolumes; ++i) rig.clone(std::to_string(i), "");
  EXPECT_EQ(error_of([&] { rig.clone("more", ""); }), ENOSPC);
  rig.snapshot("all", kEveryVolume);
  rig.open();
  rig.checkpoint();
  rig.open();
  const VolumeId last = rig.engine().volumes().find("4095")->id;
  EXPECT_EQ(rig.read(0, {last, rig.engine().points().find("all", last)->epoch}), 1U);
  rig.delete_volume("7");
  rig.clone("more", "4095@all");
}

}  // namespace

}  // namespace logdisk

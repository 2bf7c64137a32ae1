// Upgrading the golden image from format version 1 to 2. Its server was killed, so the image has a tail to replay.
#include <gtest/gtest.h>

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstdio>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "disk/open_image.h"
#include "disk/settings.h"
#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/store/annex.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/page_walk.h"
#include "engine/tables/tables.h"
#include "recovery/check.h"
#include "recovery/repair.h"
#include "recovery/roll_forward.h"
#include "testing/access.h"
#include "testing/expect.h"
#include "testing/random.h"
#include "testing/rig.h"
#include "testing/sim_store.h"

namespace logdisk {
namespace {

using Exports = std::map<std::string, std::vector<std::byte>>;

const std::vector<Block>& golden_blocks() {
  static const std::vector<Block> blocks = [] {
    const std::unique_ptr<FILE, int (*)(FILE*)> xz(
        popen("xz -dc '" LOGDISK_SOURCE_DIR "/ci/e2e/golden/version-1.img.xz'", "r"), pclose);
    std::vector<Block> all;
    for (Block block; xz && fread(block.data(), kBlockBytes, 1, xz.get()) == 1;) all.push_back(block);
    return all;
  }();
  return blocks;
}

class Migration : public testing::Test {
 protected:
  void SetUp() override {
    ASSERT_FALSE(golden_blocks().empty());
    silence_log();
    reset();
    original = exports();
    ASSERT_EQ(original.size(), 4U);
  }

  void reset() {
    image.reset();
    store.reset();
    store = std::make_unique<SimStore>(golden_blocks().size() * kBlockBytes);
    for (Pba place; place.value < golden_blocks().size(); ++place) {
      store->damage(place, [&](Block& block) { block = golden_blocks()[place.value]; });
    }
    open();
  }

  void open() {
    image.reset();
    image = std::make_unique<OpenImage>(*store, annex, clock, begin_recovery(*store, "image"), Settings(), ++openings);
  }

  Exports exports() {
    Exports all;
    const auto add = [&](const std::string& name, Epoch view) {
      image->engine.read(view, 0, all[name] = std::vector<std::byte>(core_of(image->engine).geometry.disk_bytes()));
    };
    add("", kLive);
    for (const Point& point : core_of(image->engine).tables.main().catalog.points()) add(point.name, point.epoch);
    return all;
  }

  bool is_clean() { return check(image->engine, image->checkpointer, ignore_progress).clean(); }
  uint64_t blocks_left() { return core_of(image->engine).tables.totals.crc_blocks; }

  // The previous release believes the first sound superblock, and must refuse whatever it could misread.
  void expect_refused_if_changed() {
    const auto version_at = [&](Pba place) { return store->peek(place).as<Seal>().version; };
    if (version_at(kSuperblockPlaces[0]) == kFormatVersion && version_at(kSuperblockPlaces[1]) == kFormatVersion)
      return;
    for (Pba place{1}; place.value < golden_blocks().size(); ++place) {
      ASSERT_TRUE(place == kSuperblockPlaces[1] || store->peek(place).bytes == golden_blocks()[place.value].bytes);
    }
  }

  SimClock clock;
  std::unique_ptr<SimStore> store;
  Annex annex;
  std::unique_ptr<OpenImage> image;
  uint32_t openings = 0;
  Exports original;
};

TEST_F(Migration, ReadingAndCheckingWriteNothing) {
  EXPECT_TRUE(is_clean());
  EXPECT_EQ(image->checkpointer.format_version(), 1U);
  EXPECT_EQ(blocks_left(), core_of(image->engine).tables.segments.used_blocks());
  EXPECT_EQ(store->bytes_written, 0U);
}

TEST_F(Migration, AnUpgradeLeavesNoCrcAndRewritesNoData) {
  const uint64_t data_bytes = blocks_left() * kBlockBytes;
  image->activate();
  image->upgrade(ignore_progress);
  EXPECT_LT(store->bytes_written, data_bytes / 10);
  open();
  EXPECT_EQ(image->checkpointer.format_version(), 2U);
  EXPECT_EQ(blocks_left(), 0U);
  EXPECT_EQ(exports(), original);
  EXPECT_TRUE(is_clean());
  PageTree& pages = core_of(image->engine).tables.pages;
  Lock lock(core_of(image->engine).mutex);
  walk_pages(pages, lock, [&](NodeId id) { EXPECT_FALSE(is_crc(pages.pointer_of(id).checksum)); });
}

TEST_F(Migration, ADamagedBlockKeepsItsCrcAndStaysDamaged) {
  Lba lba;
  while (!core_of(image->engine).tables.map.get(lba).place()) ++lba;
  store->damage(core_of(image->engine).tables.map.get(lba).place(),
                [](Block& block) { block.bytes[9] ^= std::byte{1}; });
  image->activate();
  image->upgrade(ignore_progress);
  EXPECT_EQ(blocks_left(), 1U);
  EXPECT_TRUE(check(image->engine, image->checkpointer, ignore_progress).damaged.at(kLive).contains(lba));
}

TEST_F(Migration, ItsSnapshotsGiveAllTheirSpaceBack) {
  image->activate();
  for (const auto& [name, contents] : original) {
    Lock lock(core_of(image->engine).mutex);
    if (!name.empty()) image->snapshots.remove(lock, name);
    lock.unlock();
    image->prune_all();
    EXPECT_TRUE(is_clean());
  }
  const Tables& tables = core_of(image->engine).tables;
  EXPECT_EQ(tables.versions.head().pages, 0U);
  EXPECT_EQ(blocks_left(), tables.totals.live_blocks);
  EXPECT_EQ(exports().at(""), original.at(""));
}

TEST_F(Migration, AfterAnUpgradeItsSnapshotsAreDeletedWithoutASweep) {
  image->activate();
  image->upgrade(ignore_progress);
  open();
  image->activate();
  Lock lock(core_of(image->engine).mutex);
  image->snapshots.remove(lock, "checkpoint");
  lock.unlock();
  image->prune_all();
  EXPECT_EQ(image->pruner.stats().sweeps, 0U);
  EXPECT_GT(image->pruner.stats().index_items, 0U);
  EXPECT_TRUE(is_clean());
}

TEST_F(Migration, RepairRaisesTheVersionAndKeepsEverything) {
  image.reset();
  repair(*store, "image", kMiB, ignore_progress,
         [](const RepairReport& report) { EXPECT_TRUE(report.findings.empty()); });
  open();
  EXPECT_EQ(image->checkpointer.format_version(), 2U);
  EXPECT_EQ(exports(), original);
  EXPECT_TRUE(is_clean());
}

class MigrationLong : public Migration {};

TEST_F(MigrationLong, APowerCutOrAKillAtAnyStepLosesNothing) {
  const std::vector<std::byte> data(3 * kBlockBytes, std::byte{7});
  Exports written = original;
  std::ranges::copy(data, written[""].begin());
  uint64_t step = 0;
  for (bool ended = false; !ended; ++step) {
    for (uint64_t seed = 0; seed < 4; ++seed) {
      reset();
      store->fail_after(step, true);
      bool flushed = false;
      ended = error_of([&] {
                image->activate();
                image->engine.write(0, data);
                image->engine.flush();
                flushed = true;
                image->upgrade(ignore_progress);
              }) == 0;
      Random random(step * 4 + seed);
      seed == 0 ? store->restart() : store->cut_power(random);
      expect_refused_if_changed();
      open();
      const Exports found = exports();
      ASSERT_TRUE(found == written || (!flushed && found == original)) << "step " << step;
      image->activate();
      image->upgrade(ignore_progress);
      ASSERT_EQ(blocks_left(), 0U);
      ASSERT_TRUE(is_clean() && exports() == found) << "step " << step;
    }
  }
  EXPECT_GT(step, 10U);
}

}  // namespace
}  // namespace logdisk

// What clones cost, and what is freed when.
#include "cleaner/releaser.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <string>
#include <utility>
#include <vector>

#include "cleaner/pruner.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/format/geometry.h"
#include "engine/tables/timelines.h"
#include "testing/expect.h"
#include "testing/random.h"
#include "testing/rig.h"
#include "testing/space.h"

namespace logdisk {
namespace {

constexpr uint64_t kTemplateBlocks = 4096;

Geometry roomy_geometry() {
  return plan_geometry({.disk_bytes = kMiB, .store_bytes = 56 * kMiB, .segment_bytes = kMinSegmentBytes});
}

VolumeId make_template(Rig& rig) {
  const VolumeId id = rig.create_volume("template", kTemplateBlocks);
  for (uint64_t block = 0; block < kTemplateBlocks; block += 256) rig.write(block, 1, 256, id);
  return id;
}

uint64_t blocks_after_pruning(Rig& rig) {
  rig.image().prune_all();
  require_nothing_wasted(rig);
  return rig.tables().segments.used_blocks();
}

// The groups that the releaser looks at, and the items that the pruner goes through.
uint64_t cost_of_deleting(Rig& rig, const std::string& name) {
  const Pruner& pruner = rig.image().pruner;
  const auto spent = [&] { return pruner.releaser().stats().groups_examined + pruner.stats().index_items; };
  rig.image().prune_all();
  const uint64_t before = spent();
  rig.delete_volume(name);
  blocks_after_pruning(rig);
  return spent() - before;
}

TEST(Releaser, ACloneCopiesNoDataAndNoMap) {
  Rig rig(roomy_geometry());
  make_template(rig);
  rig.checkpoint();
  const uint64_t logged = rig.engine().traffic().log_bytes;
  const VolumeId clone = rig.clone("clone", "template");
  EXPECT_EQ(rig.engine().traffic().log_bytes - logged, kBlockBytes);
  EXPECT_EQ(rig.tables().pages.dirty_pages(), 0U);
  EXPECT_EQ(rig.tables().segments.used_blocks(), kTemplateBlocks);
  EXPECT_EQ(tags_of(rig, clone), std::vector<uint32_t>(kTemplateBlocks, 1));
}

TEST(Releaser, ABlockGoesWhenTheLastViewOfItDoes) {
  Rig rig(roomy_geometry());
  const VolumeId origin = make_template(rig);
  const VolumeId first = rig.clone("first", "template");
  const VolumeId second = rig.clone("second", "template");
  rig.snapshot("before", second);
  for (const VolumeId id : {origin, first, second}) rig.write(0, 2, 100, id);
  EXPECT_EQ(blocks_after_pruning(rig), kTemplateBlocks + 300);
  rig.delete_snapshot("before", second);
  EXPECT_EQ(blocks_after_pruning(rig), kTemplateBlocks + 200);
  rig.delete_volume("template");
  EXPECT_EQ(blocks_after_pruning(rig), kTemplateBlocks + 100);
  rig.engine().zero(1000 * kBlockBytes, 50 * kBlockBytes, first);
  EXPECT_EQ(blocks_after_pruning(rig), kTemplateBlocks + 100);
  EXPECT_EQ(rig.read(1000, first), 0U);
  rig.delete_volume("second");
  EXPECT_EQ(blocks_after_pruning(rig), kTemplateBlocks - 50);
  rig.delete_volume("first");
  EXPECT_EQ(blocks_after_pruning(rig), 0U);
  EXPECT_TRUE(rig.tables().map.tree.empty());
}

TEST(Releaser, DeletingCostsNothingForTheBlocksThatStay) {
  Rig rig(roomy_geometry());
  const VolumeId origin = make_template(rig);
  for (const char* name : {"a", "b", "c", "d"}) rig.write(5, 2, 1, rig.clone(name, "template"));
  EXPECT_LE(cost_of_deleting(rig, "a"), 2U);
  for (uint64_t block = 0; block < kTemplateBlocks; block += 256) rig.write(block, 3, 256, origin);
  EXPECT_LE(cost_of_deleting(rig, "b"), 3U);
  rig.clone("later", "template");
  EXPECT_LE(cost_of_deleting(rig, "template"), 2U);
  EXPECT_LE(cost_of_deleting(rig, "c"), 3U);
}

TEST(Releaser, SuspectsThatARestartForgetsAreFoundAgain) {
  Rig rig(roomy_geometry());
  make_template(rig);
  const VolumeId clone = rig.clone("clone", "template");
  rig.delete_volume("template");
  rig.image().prune_all();
  rig.write(0, 2, 200, clone);
  rig.checkpoint();
  rig.open();
  EXPECT_EQ(rig.tables().segments.used_blocks(), kTemplateBlocks + 200);
  EXPECT_EQ(blocks_after_pruning(rig), kTemplateBlocks);
}

TEST(ReleaserLong, TooManySuspectsTurnIntoASweep) {
  constexpr uint64_t kGroups = 17000;
  Rig rig(plan_geometry({.disk_bytes = kMiB, .store_bytes = 100 * kMiB, .segment_bytes = kMinSegmentBytes}));
  const VolumeId origin = rig.create_volume("template", kGroups * Timelines::kGroupBlocks);
  for (uint64_t group = 0; group < kGroups; ++group) rig.write(group * Timelines::kGroupBlocks, 1, 1, origin);
  const VolumeId clone = rig.clone("clone", "template");
  rig.delete_volume("template");
  rig.image().prune_all();
  rig.engine().zero(0, kGroups * Timelines::kGroupBlocks * kBlockBytes, clone);
  EXPECT_LT(rig.tables().timelines.suspects.size(), kGroups);
  rig.image().prune_all();
  EXPECT_EQ(rig.tables().segments.used_blocks(), 0U);
}

TEST(Releaser, CloningAndDeletingTheOriginForEverLeavesAShortChain) {
  Rig rig(roomy_geometry());
  VolumeId newest = make_template(rig);
  std::vector<uint32_t> expected(kTemplateBlocks, 1);
  Random random(1);
  std::string source = "template";
  for (uint32_t generation = 2; generation < 300; ++generation) {
    const std::string name = std::to_string(generation);
    newest = rig.clone(name, source);
    rig.delete_volume(std::exchange(source, name));
    const uint64_t first = random.below(kTemplateBlocks - 4);
    rig.write(first, generation, 4, newest);
    std::fill_n(&expected[first], 4, generation);
    rig.image().prune_all();
    ASSERT_LE(rig.tables().timelines.count(), 10U);
  }
  EXPECT_EQ(tags_of(rig, newest), expected);
  EXPECT_EQ(blocks_after_pruning(rig), kTemplateBlocks);
}

TEST(Releaser, EveryGenerationOfALongChainShowsItsOwnPast) {
  Rig rig(roomy_geometry());
  std::vector<VolumeId> chain{make_template(rig)};
  for (uint32_t generation = 1; generation < 300; ++generation) {
    chain.push_back(
        rig.clone(std::to_string(generation), generation == 1 ? "template" : std::to_string(generation - 1)));
    rig.write(generation, 2, 1, chain.back());
    // The origin goes on, unseen by its clone.
    rig.write(500, generation + 2, 1, chain[generation - 1]);
  }
  for (const size_t generation : {2, 50, 256, 257, 299}) {
    std::vector<uint32_t> expected(kTemplateBlocks, 1);
    std::fill_n(&expected[1], generation, 2);
    if (generation < 299) expected[500] = static_cast<uint32_t>(generation) + 3;
    EXPECT_EQ(tags_of(rig, chain[generation]), expected) << generation;
  }
}

TEST(Releaser, SharedBlocksAreCachedAndMovedOnce) {
  Rig rig(roomy_geometry());
  const VolumeId origin = rig.create_volume("template", 512);
  for (uint64_t block = 0; block < 512; ++block) rig.write(block * 37 % 512, 1, 1, origin);
  const std::vector clones{rig.clone("a", "template"), rig.clone("b", "template")};
  rig.delete_volume("template");
  rig.image().compact(ignore_progress);
  EXPECT_EQ(rig.image().cleaner.stats().blocks_reordered, 512U);
  for (const VolumeId clone : clones) EXPECT_EQ(tags_of(rig, clone), std::vector<uint32_t>(512, 1));
  EXPECT_EQ(rig.tables().blocks.size(), 512U);
}

}  // namespace

}  // namespace logdisk

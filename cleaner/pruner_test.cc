// What deleting a point costs, and what it gives back.
#include "cleaner/pruner.h"

#include <gtest/gtest.h>

#include <cerrno>
#include <cstdint>
#include <string>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/geometry.h"
#include "engine/format/point.h"
#include "engine/tables/block_map.h"
#include "testing/expect.h"
#include "testing/rig.h"

namespace logdisk {
namespace {

// Each rollback between two snapshots adds a past version of every block, and needs no room for data.
void pile_up_versions(Rig& rig, int rounds) {
  for (const uint32_t tag : {1, 2}) {
    fill(rig, tag);
    rig.snapshot(tag == 1 ? "a" : "b");
  }
  for (int round = 0; round < rounds; ++round) {
    rig.rollback(round % 2 == 0 ? "a" : "b");
    rig.snapshot(std::to_string(round));
  }
}

// Reopens the image first, so that the deletion starts with a cold cache.
uint64_t pages_read_to_delete(Rig& rig, const std::string& name) {
  rig.checkpoint();
  rig.open();
  const uint64_t before = rig.store.bytes_read;
  const uint64_t locked = rig.tables().pages.reads_under_lock();
  rig.delete_snapshot(name);
  rig.image().prune_all();
  EXPECT_LE(rig.tables().pages.reads_under_lock() - locked, 8U);
  return (rig.store.bytes_read - before) / kBlockBytes;
}

TEST(Pruner, ADeletionReadsInProportionToWhatItFrees) {
  Rig rig(plan_geometry({16 * kMiB, 128 * kMiB, kMinSegmentBytes}), {.cache_bytes = kMiB});
  pile_up_versions(rig, 30);
  rig.snapshot("twin");
  for (uint64_t block = 0; block < 4000; block += 400) rig.write(block, 3);
  rig.snapshot("ten blocks");
  fill(rig, 4);
  ASSERT_GT(rig.tables().versions.head().pages, 1000U);
  const uint64_t used = rig.tables().segments.used_blocks();

  EXPECT_LE(pages_read_to_delete(rig, "twin"), 16U);
  EXPECT_EQ(rig.tables().segments.used_blocks(), used);
  EXPECT_LE(pages_read_to_delete(rig, "ten blocks"), 120U);
  EXPECT_EQ(rig.tables().segments.used_blocks(), used - 10);
  EXPECT_EQ(rig.image().pruner.stats().sweeps, 0U);
  EXPECT_TRUE(rig.check().clean());
}

TEST(Pruner, TheEpochsSinceAPointCostNothingIfTheyFreeNothing) {
  Rig rig(plan_geometry({16 * kMiB, 96 * kMiB, kMinSegmentBytes}), {.cache_bytes = kMiB});
  for (uint32_t tag = 1; tag <= 4000; ++tag) {
    rig.write(tag, tag);
    rig.snapshot("passing");
    rig.delete_snapshot("passing");
  }
  rig.snapshot("kept");
  rig.snapshot("twin");
  for (uint32_t tag = 1; tag <= 4000; ++tag) {
    rig.write(tag, tag + 1);
    rig.snapshot("passing");
    rig.delete_snapshot("passing");
  }
  rig.image().prune_all();
  ASSERT_GT(rig.tables().deaths.head().pages, 40U);
  EXPECT_LE(pages_read_to_delete(rig, "twin"), 10U);
}

TEST(Pruner, ADeletionThatFreesScatteredBlocksEverywhereTurnsIntoOneSweep) {
  Rig rig(plan_geometry({16 * kMiB, 96 * kMiB, kMinSegmentBytes}));
  fill(rig, 1);
  rig.snapshot("old");
  for (uint32_t tag = 2; tag < 200; ++tag) {
    churn(rig, 20, tag);
    rig.snapshot("passing");
    rig.delete_snapshot("passing");
  }
  rig.image().prune_all();
  const uint64_t sweeps = rig.image().pruner.stats().sweeps;
  rig.delete_snapshot("old");
  rig.image().prune_all();
  EXPECT_EQ(rig.image().pruner.stats().sweeps, sweeps + 1);
  EXPECT_TRUE(rig.tables().versions.empty() && rig.tables().deaths.empty());
}

TEST(Pruner, TheTablesGiveTheirSegmentsBack) {
  Rig rig(plan_geometry({16 * kMiB, 64 * kMiB, kMinSegmentBytes}));
  fill(rig, 1);
  rig.checkpoint();
  const uint64_t before = rig.tables().segments.table_count();
  pile_up_versions(rig, 20);
  rig.checkpoint();
  ASSERT_GT(rig.tables().segments.table_count(), before + 20);
  for (const Point& point : std::vector(rig.tables().main().catalog.points())) rig.delete_snapshot(point.name);
  rig.image().prune_all();
  EXPECT_LE(rig.tables().segments.table_count(), before + 2);
  rig.open();
  EXPECT_EQ(tags_of(rig), std::vector<uint32_t>(blocks_of(rig), 2));
  EXPECT_TRUE(rig.check().clean());
}

TEST(Pruner, TrimmingGivesBackTheMapOfAThinDiskAndARollbackFindsRoomForItAgain) {
  Rig rig(plan_geometry({kTiB, 32 * kMiB, kMinSegmentBytes}));
  const auto scatter = [&](uint64_t first_page) {
    uint64_t pages = 0;
    while (error_of([&] { rig.write((first_page + pages) * kMappingsPerPage, 1); }) == 0) ++pages;
    return pages;
  };
  const uint64_t first = scatter(0);
  rig.engine().zero(0, kTiB);
  EXPECT_GT(scatter(100'000), first * 95 / 100);

  rig.engine().zero((100'000 + first / 2) * kMiB, kTiB / 2);
  rig.snapshot("half");
  rig.engine().zero(0, kTiB);
  rig.settle();
  scatter(200'000);
  const int code = error_of([&] { rig.rollback("half"); });
  EXPECT_EQ(code, ENOSPC);
  EXPECT_FALSE(rig.tables().totals.restoring);
  rig.engine().zero(0, kTiB);
  rig.rollback("half");
  EXPECT_EQ(rig.read(100'000 * kMappingsPerPage), 1U);
}

}  // namespace
}  // namespace logdisk

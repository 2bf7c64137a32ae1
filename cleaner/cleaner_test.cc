#include "cleaner/cleaner.h"

#include <gtest/gtest.h>

#include <cerrno>
#include <chrono>
#include <cstdint>
#include <vector>

#include "cleaner/pacer.h"
#include "cleaner/placement.h"
#include "cleaner/policy.h"
#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/cleaner_access.h"
#include "engine/format/geometry.h"
#include "engine/log/holes.h"
#include "engine/store/store.h"
#include "engine/tables/segments.h"
#include "testing/expect.h"
#include "testing/random.h"
#include "testing/rig.h"

namespace logdisk {
namespace {

using namespace std::chrono_literals;

uint64_t runs_of(Rig& rig, uint64_t first, uint64_t count) {
  uint64_t runs = 1;
  for (uint64_t block = first + 1; block < first + count; ++block)
    runs += rig.place_of(block) - rig.place_of(block - 1) > 2 ? 1 : 0;
  return runs;
}

TEST(Policy, EachPrefersEmptierAndOlderSegments) {
  for (const Policy* policy : {&kAdaptive, &kGreedy, &kCostBenefit}) {
    EXPECT_EQ(&policy_named(policy->name), policy);
    const auto score = [&](int used, double age) { return policy->score({used / 256.0, used / 256.0, age}); };
    for (int used = 1; used < 255; ++used) {
      EXPECT_GT(score(used, 100), score(used + 1, 100));
      EXPECT_GE(score(used, 101), score(used, 100));
    }
  }
  EXPECT_DOUBLE_EQ(kCostBenefit.score({0.6, 0.6, 100}), 25);
  EXPECT_EQ(error_of([] { policy_named("fifo"); }), EINVAL);
}

TEST(Policy, TheDefaultTakesSummariesForWasteAndNotForHotData) {
  Rig rig(plan_geometry({32 * kMiB, 64 * kMiB}));
  fill(rig, 1);
  for (uint64_t block = 0; block < blocks_of(rig); block += 4) rig.write(block, 2);
  for (uint64_t i = 0; i < 512; ++i) {
    rig.write(i * 16 + 1, 3);
    rig.engine().flush();
  }
  rig.checkpoint();
  const Geometry& geometry = rig.core().geometry;
  const Segments& segments = rig.tables().segments;
  const SegmentId victim =
      choose_victim(kAdaptive, segments, geometry, rig.tables().totals.clock, geometry.usable_blocks()).value();
  EXPECT_EQ(segments[victim].used, geometry.segment_blocks / 2);
}

TEST(Cleaner, IdleTimeReturnsSpaceAndThenWritesNothing) {
  Rig rig(small_geometry(32 * kMiB));
  fill(rig, 1);
  for (uint64_t block = 0; block < blocks_of(rig); block += 4) rig.engine().zero(block * kBlockBytes, 3 * kBlockBytes);
  rig.settle();
  EXPECT_LE(rig.store.host_bytes(), 18 * kMiB);
  const uint64_t written = rig.store.bytes_written;
  EXPECT_FALSE(rig.image().maintain(Mood::kIdle));
  rig.open();
  rig.settle();
  EXPECT_EQ(rig.store.bytes_written, written + 3 * kBlockBytes) << "an opening writes the three roots, and no more";
  EXPECT_EQ(rig.read(blocks_of(rig) - 1), 1U);
}

// A lone flush is a durable write, which does not make an earlier discard durable.
// The test writes to the store itself, since the log may happen to sync before it reaches a discarded segment.
TEST(Cleaner, ADiscardNeverOvertakesALaterWrite) {
  for (uint64_t seed = 0; seed < 4; ++seed) {
    Rig rig(small_geometry(16 * kMiB));
    fill(rig, 1);
    rig.engine().flush();
    const Pba place = rig.place_of(blocks_of(rig) / 2);
    Block later = rig.store.peek(place);
    rig.engine().zero(0, 16 * kMiB);
    while (rig.store.peek(place).bytes == later.bytes) ASSERT_TRUE(rig.image().maintain(Mood::kIdle));
    const Transfer transfer{byte_offset(place), later.data(), kBlockBytes};
    rig.store.write({&transfer, 1}, WriteMode::kDurable);
    Random random(seed);
    rig.store.cut_power(random);
    EXPECT_TRUE(rig.store.peek(place).bytes == later.bytes);
  }
}

TEST(Cleaner, IdleTimeTurnsHolesBackIntoSegments) {
  Rig rig(small_geometry(64 * kMiB), {.fill_holes = FillHoles::kOn});
  fill(rig, 1);
  churn(rig, blocks_of(rig), 2);
  EXPECT_GT(rig.core().log.stats().filling_holes.blocks, blocks_of(rig) / 2);
  const uint64_t free = rig.tables().segments.free_count();
  rig.settle();
  EXPECT_GT(rig.tables().segments.free_count(), 2 * free);
}

// Overwrites `count` blocks that lie in one segment, and offers their old places as holes. Returns the first.
Pba make_holes(Rig& rig, uint64_t count) {
  rig.write(0, 1, 512);
  rig.checkpoint();
  const Geometry& geometry = rig.core().geometry;
  uint64_t first = 100;
  while (geometry.blocks_left(rig.place_of(first)) < count) ++first;
  std::vector<Pba> holes(count);
  for (uint64_t i = 0; i < count; ++i) holes[i] = rig.place_of(first + i);
  rig.write(first, 2, count);
  const Lock lock = rig.lock();
  CleanerAccess access(rig.engine());
  access.claim(geometry.segment_of(holes.front()));
  access.add_holes(geometry.segment_of(holes.front()), holes);
  return holes.front();
}

TEST(Cleaner, AWriterFlushesRatherThanAppendWhileHolesAwaitAFlush) {
  Rig rig(small_geometry());
  const Pba hole = make_holes(rig, 1);
  rig.write(1000, 3);
  EXPECT_EQ(rig.place_of(1000), hole);
}

TEST(Cleaner, WritersFindHolesThemselvesWhileTheCleanerIsLate) {
  Rig rig(small_geometry(64 * kMiB), {.fill_holes = FillHoles::kOn});
  fill(rig, 1);
  churn(rig, blocks_of(rig), 2);
  const uint64_t moved = rig.image().cleaner.stats().blocks_moved;
  Random random(3);
  for (uint64_t i = 0; i < blocks_of(rig) / 2; ++i) {
    // Checkpoints free the segments that summaries take.
    if (i % 1024 == 0) rig.checkpoint();
    rig.write(random.between(0, blocks_of(rig) - 1), 3);
  }
  EXPECT_EQ(rig.image().cleaner.stats().blocks_moved, moved);
}

TEST(Cleaner, AWriterAppendsWhenThereAreNoMoreHoles) {
  Rig rig(small_geometry());
  make_holes(rig, 1);
  // New blocks leave no dead ones behind, so they use up the few holes that summaries left.
  for (uint64_t block = 1000; block < 1200; ++block) rig.write(block, 3);
  EXPECT_EQ(rig.core().log.holes.count(), 0U);
  EXPECT_LE(runs_of(rig, 1180, 20), 2U);
}

TEST(Cleaner, AWriterAppendsWhenLookingForHolesFails) {
  Rig rig(small_geometry(64 * kMiB), {.fill_holes = FillHoles::kOn});
  fill(rig, 1);
  churn(rig, blocks_of(rig), 2);
  const Holes& holes = rig.core().log.holes;
  Random random(3);
  uint64_t appended = 0;
  // The store's failure is an error only for some segments, and a full host for the others.
  for (uint32_t round = 0; round < 8; ++round) {
    rig.checkpoint();
    rig.image().maintain(Mood::kBusy);
    ASSERT_GT(holes.count(), 0U);
    while (!holes.ran_out()) rig.write(random.between(1, blocks_of(rig) - 1), 3);
    rig.store.fail_allocate_after(0);
    rig.write(0, 4 + round);
    EXPECT_EQ(rig.read(0), 4 + round);
    appended += holes.count() == 0 ? 1 : 0;
  }
  EXPECT_GT(appended, 0U);
}

TEST(Cleaner, AnIdleStoreIsGivenHolesBeforeTheirRecordIsFull) {
  Rig rig(small_geometry());
  make_holes(rig, 32);
  rig.write(1000, 3, 31);
  EXPECT_FALSE(rig.core().log.has_sealed());
  rig.write(1100, 3);
  EXPECT_TRUE(rig.core().log.has_sealed());
}

TEST(Cleaner, CompactionPutsTheDiskInOrderOnce) {
  Rig rig(small_geometry(16 * kMiB));
  fill(rig, 1);
  churn(rig, 2 * blocks_of(rig), 2);
  const std::vector<uint32_t> expected = tags_of(rig);
  rig.image().compact(ignore_progress);
  EXPECT_LE(runs_of(rig, 0, blocks_of(rig)), blocks_of(rig) / 40);
  EXPECT_EQ(tags_of(rig), expected);
  const uint64_t reordered = rig.image().cleaner.stats().blocks_reordered;
  rig.image().compact(ignore_progress);
  EXPECT_EQ(rig.image().cleaner.stats().blocks_reordered, reordered);
}

TEST(Cleaner, SpaceThatCompactionReturnedStaysReturned) {
  Rig rig(small_geometry(32 * kMiB));
  fill(rig, 1);
  churn(rig, blocks_of(rig) / 2, 2);
  rig.engine().zero(16 * kMiB, 16 * kMiB);
  rig.image().compact(ignore_progress);
  for (const Mood mood : {Mood::kBusy, Mood::kGap}) rig.image().maintain(mood);
  EXPECT_LT(rig.store.host_bytes(), 28 * kMiB);
}

TEST(Cleaner, IdleTimeReordersOnlyWhatWasScannedAndWithinItsBudget) {
  Rig rig(plan_geometry({32 * kMiB, 128 * kMiB, kMinSegmentBytes}));
  for (uint64_t i = 0; i < blocks_of(rig); ++i) rig.write(i * 67 % blocks_of(rig), 1);
  rig.image().defragmenter.note_scan({1024});
  rig.settle();
  EXPECT_LT(runs_of(rig, 1024, 1024), 20U);
  EXPECT_GT(runs_of(rig, 0, 1024), 900U);
  for (uint64_t block = 0; block < blocks_of(rig); block += 1024) rig.image().defragmenter.note_scan({block});
  rig.settle();
  EXPECT_EQ(rig.image().cleaner.stats().blocks_reordered, blocks_of(rig) / 4);
}

TEST(Pacer, DelaysGrowWithPressure) {
  Pacer pacer;
  for (int i = 0; i < 100; ++i) pacer.observe(10ms, 100);
  const auto delay_at = [&](double pressure) {
    pacer.set_pressure(pressure);
    Duration total{};
    for (int i = 0; i < 1000; ++i) total += pacer.charge(1);
    return seconds(total);
  };
  EXPECT_EQ(delay_at(0), 0);
  EXPECT_NEAR(delay_at(0.25), 0.025, 0.001);
  EXPECT_NEAR(delay_at(1), 0.1, 0.001);
}

// A store whose costs per block are known, watched by a Placement.
class PlacementTest : public testing::Test {
 protected:
  // Returns the share of the time for which the Placement chose to fill holes.
  double run(Duration length, Duration hole_cost, double utilisation, int slowdown = 1) {
    uint64_t in_holes = 0;
    const uint64_t ticks = length / 50ms;
    for (uint64_t tick = 0; tick < ticks; ++tick) {
      const auto spend = [&](Effort& effort, Duration cost) {
        effort = {effort.blocks + 1000, effort.time + cost * slowdown * random_.between(900, 1100)};
      };
      if (placement_.fills_holes()) {
        spend(efforts_.filling, hole_cost);
        ++in_holes;
      } else {
        spend(efforts_.appending, 4us);
        spend(efforts_.cleaning, 8us);
      }
      placement_.observe(now_ += 50ms, efforts_, utilisation);
    }
    return ratio(in_holes, ticks);
  }

  uint64_t switches() { return placement_.switches(); }

 private:
  Placement placement_{FillHoles::kAuto};
  Efforts efforts_;
  Duration now_ = 1h;
  Random random_{1};
};

TEST_F(PlacementTest, FillsHolesWhereThatIsCheaper) { EXPECT_GT(run(600s, 20us, 0.85), 0.95); }
TEST_F(PlacementTest, AppendsWhereScatteredWritesAreDear) { EXPECT_LT(run(600s, 300us, 0.85), 0.02); }
TEST_F(PlacementTest, NeverScattersWhileVictimsAreNearlyEmpty) { EXPECT_EQ(run(600s, 1us, 0.1), 0); }

TEST_F(PlacementTest, DoesNotFlapWhenBothCostTheSame) {
  run(600s, 44us, 0.8);
  EXPECT_LE(switches(), 12U);
}

TEST_F(PlacementTest, FollowsAChangeOfCostAndOfFill) {
  run(20s, 20us, 0.85);
  EXPECT_LT(run(20s, 300us, 0.85), 0.1);
  EXPECT_GT(run(20s, 300us, 0.99), 0.8);
}

TEST_F(PlacementTest, KeepsFillingHolesWhenANearlyFullStoreSlowsDown) {
  run(20s, 20us, 0.95);
  EXPECT_EQ(run(60s, 20us, 0.95, 20), 1);
}

}  // namespace
}  // namespace logdisk

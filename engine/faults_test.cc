// Failing, full and rotting stores.
#include <gtest/gtest.h>

#include <array>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <map>
#include <vector>

#include "cleaner/placement.h"
#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"
#include "recovery/check.h"
#include "testing/expect.h"
#include "testing/random.h"
#include "testing/rig.h"

namespace logdisk {
namespace {

std::vector<uint64_t> unreadable_blocks(Rig& rig) {
  std::vector<uint64_t> found;
  for (uint64_t block = 0; block < blocks_of(rig); ++block) {
    const int code = error_of([&] { rig.read(block); });
    if (code != 0) found.push_back(block);
    EXPECT_TRUE(code == 0 || code == EIO);
  }
  return found;
}

// Writes new blocks until one is refused, and returns how many fitted.
uint64_t write_until_full(Rig& rig) {
  uint64_t block = 0;
  int code = 0;
  while ((code = error_of([&] { rig.write(block, 1); })) == 0) ++block;
  EXPECT_EQ(code, ENOSPC);
  return block;
}

void expect_usable_when_full(Rig& rig, uint64_t written) {
  Random random(1);
  rig.engine().flush();
  rig.reopen_after_power_cut(random);
  EXPECT_EQ(rig.read(written - 1), 1U);
  EXPECT_EQ(rig.read(written), 0U);
  for (uint64_t block = 0; block < written; block += 2) {
    rig.engine().zero(block * kBlockBytes, kBlockBytes);
    rig.engine().flush();
  }
  rig.write(written, 2, 64);
  EXPECT_TRUE(rig.check().clean());
}

TEST(Faults, AFailedWriteOrSyncSticks) {
  for (const uint64_t changes_before : {0, 1}) {
    Rig rig(small_geometry());
    // Long enough to span two segments that are not adjacent, so the flush needs a separate sync.
    rig.write(0, 1, 200);
    Lock lock = rig.lock();
    rig.store.fail_after(changes_before, false);
    EXPECT_EQ(error_of([&] { rig.core().log.flush_store(lock); }), EIO);
    lock.unlock();
    EXPECT_EQ(error_of([&] { rig.engine().flush(); }), EIO);
    EXPECT_EQ(error_of([&] { rig.write(300, 1); }), EIO);
    EXPECT_EQ(error_of([&] { rig.engine().zero(0, kBlockBytes); }), EIO);
    EXPECT_EQ(error_of([&] { rig.checkpoint(); }), EIO);
    EXPECT_EQ(rig.read(199), 1U);
    EXPECT_EQ(rig.core().log.failure(), "the simulated store failed");
  }
}

TEST(Faults, AnOvercommittedStoreRefusesOnlyGrowth) {
  Rig rig(plan_geometry({64 * kMiB, 16 * kMiB, kMinSegmentBytes}));
  const uint64_t written = write_until_full(rig);
  EXPECT_GT(written * kBlockBytes, 7 * kMiB);
  Random random(2);
  for (uint64_t i = 0; i < 3 * written; ++i) rig.write(random.below(written), 1);
  expect_usable_when_full(rig, written);
}

TEST(Faults, AFullHostRefusesWritesUntilItHasRoom) {
  Rig rig(small_geometry(32 * kMiB));
  rig.store.host_limit_bytes = 10 * kMiB;
  const uint64_t written = write_until_full(rig);
  EXPECT_GT(written * kBlockBytes, 6 * kMiB);
  EXPECT_TRUE(rig.tables().segments.host_full());
  expect_usable_when_full(rig, written);
  rig.store.host_limit_bytes.reset();
  fill(rig, 3);
  EXPECT_FALSE(rig.tables().segments.host_full());
}

TEST(Faults, ACopyThatSharesItsExtentsIsRefusedRoomRatherThanFailing) {
  for (const FillHoles placement : {FillHoles::kOff, FillHoles::kOn}) {
    for (uint64_t room = 0; room <= 12 * kMiB; room += kMiB) {
      Rig rig(small_geometry(), {.fill_holes = placement});
      fill(rig, 1);
      churn(rig, 2 * blocks_of(rig), 2);
      rig.engine().flush();
      rig.store.share_extents();
      rig.store.host_limit_bytes = room;
      const int code = error_of([&] {
        rig.open();
        churn(rig, 2 * blocks_of(rig), 3);
      });
      ASSERT_TRUE(code == 0 || code == ENOSPC);
      rig.engine().flush();
      rig.store.host_limit_bytes.reset();
      rig.image().activate();
      churn(rig, 2 * blocks_of(rig), 4);
      ASSERT_TRUE(rig.check().clean());
    }
  }
}

TEST(Faults, AnOutageOfAllOrMostReadsCostsNoHistoryAndNeedsNoRestart) {
  for (const uint64_t readable_bytes : {uint64_t{0}, kHeaderBlocks * kBlockBytes}) {
    Rig rig(small_geometry(), {.fill_holes = FillHoles::kOff});
    fill(rig, 1);
    churn(rig, 2 * blocks_of(rig), 2, 256);
    {
      Lock lock = rig.lock();
      rig.engine().points().add({});
    }
    uint64_t failures = 0;
    rig.store.read_fails = [&](const Transfer& read) { return read.offset >= readable_bytes && ++failures > 0; };
    EXPECT_EQ(error_of([&] { churn(rig, 4 * blocks_of(rig), 3, blocks_of(rig) - 400); }),
              readable_bytes > 0 ? ENOSPC : EIO);
    EXPECT_EQ(rig.tables().main().catalog.points().size(), 1U);
    EXPECT_EQ(rig.core().counters.bad_blocks == 0, readable_bytes == 0);
    EXPECT_LT(failures, 16 * rig.core().geometry.segment_count);
    rig.store.read_fails = nullptr;
    churn(rig, 4 * blocks_of(rig), 4);
  }
}

// The superblocks stay readable, so this looks like bad sectors and not like an outage.
TEST(Faults, SegmentsThatCouldNotBeReadAreCleanedOnceTheyCan) {
  for (const uint64_t segment_bytes : {kMinSegmentBytes, 8 * kMiB}) {
    Rig rig(plan_geometry({8 * segment_bytes, {}, segment_bytes}), {.fill_holes = FillHoles::kOff});
    const Geometry geometry = rig.core().geometry;
    // One block in each segment, past the first piece that the cleaner copies of a long one.
    uint64_t kept = 0;
    const auto leave_one_behind = [&] {
      rig.write(blocks_of(rig) / 2, 2, geometry.segment_blocks / 2);
      rig.write(kept++, 1, 1);
      rig.engine().flush();
      rig.store.unreadable.insert(rig.place_of(kept - 1));
    };
    int code = 0;
    while (code == 0 && kept < blocks_of(rig) / 2) code = error_of(leave_one_behind);
    EXPECT_EQ(code, ENOSPC);
    EXPECT_GT(rig.tables().segments.stuck_count(), 0U);
    rig.store.unreadable.clear();
    fill(rig, 3);
    EXPECT_TRUE(rig.check().clean());
  }
}

TEST(Faults, NoClientReadsAPageWithTheLockHeld) {
  Rig rig(plan_geometry({64 * kMiB, 192 * kMiB, kMinSegmentBytes}), {.cache_bytes = 64 * kBlockBytes});
  fill(rig, 1);
  const Epoch point = rig.snapshot("kept");
  churn(rig, blocks_of(rig), 2);
  rig.checkpoint();
  rig.open();
  const uint64_t before = rig.tables().pages.reads_under_lock();
  const uint64_t read_before = rig.store.bytes_read;
  churn(rig, 3 * blocks_of(rig), 3);
  rig.engine().zero(0, 8 * kMiB);
  rig.engine().extents(point, 0, 64 * kMiB, SIZE_MAX);
  EXPECT_EQ(tags_of(rig, point), std::vector<uint32_t>(blocks_of(rig), 1));
  rig.rollback("kept");
  EXPECT_TRUE(rig.check().clean());
  ASSERT_GT(rig.image().cleaner.stats().blocks_moved, 0U);
  // A checkpoint may still read an inner page, and so may the first version in a new epoch.
  const uint64_t checkpoints = rig.core().counters.checkpoints;
  EXPECT_LE(rig.tables().pages.reads_under_lock() - before, 6 * checkpoints);
  EXPECT_GT((rig.store.bytes_read - read_before) / kBlockBytes, 60 * checkpoints);
}

struct Damage {
  const char* name;
  void (*inflict)(Rig& rig, Pba place);
};

class BadBlock : public testing::TestWithParam<Damage> {};

TEST_P(BadBlock, GivesEioForThatBlockAloneAlsoAfterCleaningAndHealsWhenRewritten) {
  Rig rig(small_geometry(), {.fill_holes = FillHoles::kOff});
  fill(rig, 1);
  rig.write(0, 2);
  rig.checkpoint();
  const Pba place = rig.place_of(0);
  GetParam().inflict(rig, place);
  EXPECT_EQ(unreadable_blocks(rig), std::vector<uint64_t>{0});

  churn(rig, 4 * blocks_of(rig), 3, 1);
  rig.image().compact(ignore_progress);
  rig.open();
  EXPECT_EQ(rig.place_of(0) == place, !rig.store.unreadable.empty());
  EXPECT_EQ(unreadable_blocks(rig), std::vector<uint64_t>{0});
  const CheckReport report = rig.check();
  EXPECT_EQ(report.damaged.at(kLive).ranges(), (std::map<Lba, Lba>{{{0}, {1}}}));
  EXPECT_TRUE(report.table_problems.empty());

  rig.write(0, 4);
  EXPECT_EQ(rig.read(0), 4U);
  EXPECT_TRUE(rig.check().clean());
}

INSTANTIATE_TEST_SUITE_P(
    Faults, BadBlock,
    testing::Values(Damage{"FlippedBit", flip_bit}, Damage{"LostWrite", wipe},
                    Damage{"MisdirectedWrite",
                           [](Rig& rig, Pba place) {
                             rig.store.damage(place, [&](Block& block) { block = rig.store.peek(rig.place_of(9)); });
                           }},
                    Damage{"UnreadableSector", [](Rig& rig, Pba place) { rig.store.unreadable.insert(place); }}),
    [](const auto& test) { return test.param.name; });

TEST(Faults, PartOfABadBlockCannotBeWritten) {
  Rig rig(small_geometry());
  rig.write(0, 1);
  rig.engine().flush();
  flip_bit(rig, rig.place_of(0));
  const std::array<std::byte, 512> sector{};
  EXPECT_EQ(error_of([&] { rig.engine().write(0, sector); }), EIO);
  EXPECT_EQ(error_of([&] { rig.read(0); }), EIO);
}

}  // namespace
}  // namespace logdisk

// Snapshots and history.
#include "disk/snapshots.h"

#include <fmt/core.h>
#include <gtest/gtest.h>

#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "cleaner/cleaner.h"
#include "disk/history.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "engine/demand.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/format/point.h"
#include "engine/tables/block_map.h"
#include "testing/expect.h"
#include "testing/rig.h"

namespace logdisk {
namespace {

using namespace std::chrono_literals;

uint64_t pinned_blocks(Rig& rig) { return rig.tables().segments.used_blocks() - rig.tables().totals.live_blocks; }

// One write in each ten seconds, tagged with the tick's number.
void tick(Rig& rig, uint32_t first, uint32_t end) {
  for (uint32_t tag = first; tag < end; ++tag) {
    rig.clock.advance(10s);
    rig.write(0, tag);
    while (rig.image().maintain(Mood::kBusy)) continue;
  }
}

uint32_t tag_at(Rig& rig, const std::string& time) { return rig.read(0, rig.image().snapshots.find(time).epoch); }

TEST(Snapshots, TakingOneWritesOneBlock) {
  Rig rig(small_geometry());
  fill(rig, 1);
  rig.engine().flush();
  const uint64_t before = rig.store.bytes_written;
  rig.snapshot(std::string(kMaxNameBytes, 'n'));
  EXPECT_EQ(rig.store.bytes_written - before, kBlockBytes);
}

TEST(Snapshots, BadAndRepeatedNamesAreRefused) {
  Rig rig(small_geometry());
  rig.snapshot("é t/é");
  EXPECT_EQ(error_of([&] { rig.snapshot("é t/é"); }), EEXIST);
  EXPECT_EQ(error_of([&] { rig.delete_snapshot("other"); }), ENOENT);
  for (const std::string& name : {std::string(), std::string("@1"), std::string("a\nb"), std::string(65, 'n')}) {
    EXPECT_EQ(error_of([&] { rig.snapshot(name); }), EINVAL);
  }
}

TEST(Snapshots, DeletingOneFreesWhatWasListedAlsoAfterARollback) {
  Rig rig(small_geometry(32 * kMiB));
  rig.write(0, 1, 1000);
  for (uint32_t tag = 2; tag < 8; ++tag) {
    rig.snapshot(std::to_string(tag));
    rig.write(uint64_t{tag} * 50, tag, 120);
    if (tag == 5) rig.rollback("3");
  }
  for (const char* name : {"4", "2", "6", "3", "7", "5"}) {
    Lock lock = rig.lock();
    const uint64_t listed = rig.engine().points().exclusive_blocks(lock)[rig.image().snapshots.find(name).epoch];
    lock.unlock();
    const uint64_t before = pinned_blocks(rig);
    rig.delete_snapshot(name);
    rig.image().prune_all();
    EXPECT_EQ(before - pinned_blocks(rig), listed) << name;
  }
  EXPECT_EQ(pinned_blocks(rig), 0U);
}

TEST(Snapshots, AThousandSurviveCleaningAndGiveAllTheirSpaceBack) {
  Rig rig(small_geometry(44 * kMiB), {.cache_bytes = kMiB});
  fill(rig, 1);
  std::vector<Epoch> points;
  for (uint32_t tag = 2; tag < 1002; ++tag) {
    rig.write(0, tag);
    points.push_back(rig.snapshot(std::to_string(tag)));
    for (int i = 0; i < 8; ++i) rig.write(1, tag + i);
    if (tag % 2 == 0) rig.engine().zero(kBlockBytes, kBlockBytes);
  }
  EXPECT_GT(rig.image().cleaner.stats().blocks_moved, 500U);
  rig.engine().flush();
  rig.open();
  for (uint32_t i = 0; i < points.size(); ++i) ASSERT_EQ(rig.read(0, points[i]), i + 2);
  EXPECT_TRUE(rig.check().clean());
  for (uint32_t tag = 2; tag < 1002; ++tag) rig.delete_snapshot(std::to_string(tag));
  rig.settle();
  EXPECT_EQ(pinned_blocks(rig), 0U);
  EXPECT_TRUE(rig.tables().versions.empty());
}

TEST(Snapshots, AStoreThatTheyFillCanStillBeTrimmedAndRolledBack) {
  Rig rig(small_geometry(32 * kMiB));
  fill(rig, 1);
  const Epoch point = rig.snapshot("full");
  EXPECT_EQ(error_of([&] { churn(rig, blocks_of(rig), 2); }), ENOSPC);
  rig.engine().zero(0, 32 * kMiB);
  rig.rollback("full");
  EXPECT_EQ(tags_of(rig), tags_of(rig, point));
  rig.delete_snapshot("full");
  fill(rig, 3);
  EXPECT_TRUE(rig.check().clean());
}

TEST(Snapshots, AFullStoreCanBeTrimmedWhereEveryBlockHasManyVersions) {
  Rig rig(plan_geometry({16 * kMiB, 96 * kMiB, kMinSegmentBytes}));
  fill(rig, 1);
  for (uint32_t tag = 2; error_of([&] { rig.snapshot(std::to_string(tag)), rig.write(0, tag, 256); }) == 0; ++tag)
    continue;
  EXPECT_EQ(error_of([&] { fill(rig, 1); }), ENOSPC);
  rig.snapshot("last");
  rig.engine().zero(0, 16 * kMiB);
  EXPECT_EQ(rig.tables().totals.live_blocks, 0U);
}

TEST(Snapshots, RollbacksThatWouldOverfillTheStoreAreRefusedBeforeTheyBegin) {
  Rig rig(small_geometry(16 * kMiB));
  fill(rig, 1);
  rig.snapshot("full");
  rig.engine().zero(0, 16 * kMiB);
  rig.snapshot("empty");
  int code = 0;
  for (int round = 0; round < 400 && code == 0; ++round) {
    code = error_of([&] { rig.rollback(round % 2 == 0 ? "full" : "empty"); });
    rig.snapshot(std::to_string(round));
  }
  EXPECT_EQ(code, ENOSPC);
  EXPECT_FALSE(rig.tables().totals.restoring);
  rig.image().grow({.store_bytes = 64 * kMiB});
  rig.rollback("empty");
  EXPECT_EQ(rig.read(0), 0U);
}

// The rollback's first steps make versions of many different lifetimes, and its last ones need many map pages.
TEST(SnapshotsLong, ARollbackThatBarelyFitsSpendsNothingOnTheIndex) {
  constexpr uint64_t kDense = 8192;
  constexpr uint64_t kScattered = 400;
  Rig rig(Geometry{kGiB / kBlockBytes, kMinSegmentBlocks, 700});
  const auto growing_until_it_fits = [&](const std::function<void()>& action) {
    while (error_of(action) == ENOSPC && !rig.tables().totals.restoring) {
      rig.image().grow({.store_bytes = rig.store.size() + 2 * rig.core().geometry.segment_bytes()});
    }
  };
  for (uint64_t block = 0; block < kDense; block += kMappingsPerPage) rig.write(block, 1);
  for (uint64_t page = 0; page < kScattered; ++page) rig.write(kDense + page * kMappingsPerPage, 1);
  rig.snapshot("target");
  rig.engine().zero(kDense * kBlockBytes, kScattered * kMiB);
  rig.settle();
  for (uint64_t first = 0; first < Deaths::kBlocks; ++first) {
    for (uint64_t block = first; block < kDense; block += Deaths::kBlocks) {
      growing_until_it_fits([&] { rig.write(block, 2); });
    }
    rig.snapshot("passing");
    rig.delete_snapshot("passing");
  }
  rig.snapshot("now");
  const uint32_t segments = rig.core().geometry.segment_count;
  const uint32_t index_pages = rig.tables().deaths.head().pages;
  growing_until_it_fits([&] { rig.rollback("target"); });
  EXPECT_EQ(rig.tables().deaths.head().pages, index_pages);
  EXPECT_TRUE(rig.core().room.fits(0));
  EXPECT_GT(rig.core().geometry.segment_count, segments);
  EXPECT_FALSE(rig.tables().totals.restoring);
  EXPECT_EQ(rig.read(kDense + (kScattered - 1) * kMappingsPerPage), 1U);
}

TEST(Snapshots, EveryLimitOnPointsRefusesBeforeAnythingIsLogged) {
  Rig rig(small_geometry());
  rig.clock.start = kLatestTime;
  EXPECT_EQ(error_of([&] { rig.snapshot("late"); }), ERANGE);
  rig.clock.start = {};
  {
    Lock lock = rig.lock();
    do {
      while (!rig.engine().admit(lock, {})) continue;
    } while (rig.engine().points().add({}));
  }
  EXPECT_EQ(rig.tables().main().catalog.points().size(), kMaxPoints);
  EXPECT_EQ(error_of([&] { rig.snapshot("one too many"); }), ENOSPC);
  rig.write(0, 1);
  rig.engine().flush();
  rig.open();
  EXPECT_EQ(rig.read(0), 1U);
}

TEST(Snapshots, ARollbackThatAFaultInterruptsBlocksNoDeletionAndEndsByItself) {
  Rig rig(small_geometry(16 * kMiB), {.cache_bytes = 16 * kBlockBytes});
  rig.write(0, 1, 700);
  rig.snapshot("target");
  rig.write(0, 2, 700);
  rig.snapshot("other");
  Lock lock = rig.lock();
  const auto interrupt = [](uint64_t /*done*/, uint64_t /*total*/) { throw Error(EIO, "a fault"); };
  EXPECT_EQ(error_of([&] { rig.image().snapshots.rollback(lock, "target", false, interrupt); }), EIO);
  lock.unlock();
  EXPECT_EQ(rig.read(699), 1U);
  rig.delete_snapshot("other");
  EXPECT_TRUE(rig.tables().totals.restoring);
  rig.settle();
  EXPECT_FALSE(rig.tables().totals.restoring);
  EXPECT_EQ(rig.read(699), 1U);
}

TEST(History, ThinsWithAgeAndExpires) {
  Rig rig(small_geometry(), {.history = 6h});
  tick(rig, 1, 3001);
  EXPECT_LT(rig.tables().main().catalog.points().size(), 200U);
  EXPECT_EQ(tag_at(rig, "@-25s"), 2997U);
  for (const uint32_t minutes : {10U, 60U, 359U}) {
    const uint32_t age = 3000 - tag_at(rig, fmt::format("@-{}m", minutes));
    EXPECT_GE(age, minutes * 6);
    EXPECT_LE(age, minutes * 6 * 17 / 16 + 1);
  }
  EXPECT_EQ(error_of([&] { tag_at(rig, "@-7h"); }), ENOENT);
}

TEST(History, TakesNoPointWhenNothingWasWritten) {
  Rig rig(small_geometry(), {.history = 1h});
  tick(rig, 1, 3);
  rig.clock.advance(5h);
  rig.settle();
  EXPECT_EQ(rig.tables().main().catalog.points().size(), 1U);
  EXPECT_EQ(tag_at(rig, "@-10m"), 2U);
}

TEST(History, SurvivesARestartAndAClockThatStepsBack) {
  Rig rig(small_geometry(), {.history = 1h});
  tick(rig, 1, 10);
  const std::string fifth = '@' + format_time(rig.tables().main().catalog.points()[4].time);
  rig.engine().flush();
  rig.clock.start -= 24h;
  rig.open();
  tick(rig, 10, 20);
  EXPECT_EQ(rig.tables().main().catalog.points().size(), 19U);
  EXPECT_EQ(tag_at(rig, fifth), 5U);
}

TEST(History, GivesWayToWritesEvenIfItIsBeingRead) {
  Rig rig(small_geometry(32 * kMiB), {.history = 1h});
  fill(rig, 1);
  tick(rig, 2, 4);
  const Epoch read = rig.tables().main().catalog.points().front().epoch;
  rig.image().snapshots.add_reader(read);
  churn(rig, 1000, 5);
  EXPECT_EQ(rig.read(0, read), 2U);
  fill(rig, 6);
  EXPECT_EQ(error_of([&] { rig.read(0, read); }), EIO);
}

TEST(History, IsNotSpentOnARollbackThatIsThenRefused) {
  Rig rig(plan_geometry({96 * kMiB, 160 * kMiB, kMinSegmentBytes}), {.history = 1h});
  fill(rig, 1);
  rig.snapshot("target");
  fill(rig, 0);
  rig.rollback("target");
  rig.snapshot("restored");
  fill(rig, 0);
  rig.snapshot("empty");
  rig.rollback("target");
  tick(rig, 2, 6);
  rig.image().compact(ignore_progress);
  rig.store.host_limit_bytes = rig.store.host_bytes();
  const size_t points = rig.tables().main().catalog.points().size();
  EXPECT_EQ(error_of([&] { rig.rollback("empty"); }), ENOSPC);
  EXPECT_EQ(rig.tables().main().catalog.points().size(), points);
  EXPECT_EQ(rig.read(0), 5U);
}

TEST(History, IsNotSpentOnDefragmenting) {
  Rig rig(plan_geometry({96 * kMiB, 160 * kMiB, kMinSegmentBytes}), {.history = 1h});
  for (uint64_t i = 0; i < 2048; ++i) rig.write(i * 67 % 2048, 1);
  tick(rig, 2, 6);
  rig.settle();
  rig.store.host_limit_bytes = rig.store.host_bytes();
  const auto has_room = [&] {
    const Lock lock = rig.lock();
    return rig.engine().shortage({.log_blocks = 1}) == Shortage::kNone;
  };
  for (uint64_t block = 2048; has_room(); ++block) rig.write(block, 1);
  Lock lock = rig.lock();
  const size_t points = rig.tables().main().catalog.points().size();
  rig.image().defragmenter.write_back(lock, {1024});
  EXPECT_TRUE(rig.image().defragmenter.step_urgently(lock));
  EXPECT_EQ(rig.image().cleaner.stats().blocks_reordered, 0U);
  EXPECT_EQ(rig.tables().main().catalog.points().size(), points);
}

TEST(History, IsKeptWithoutTheParameterAndDeletedByZero) {
  Rig rig(small_geometry(), {.history = 1h});
  tick(rig, 1, 4);
  rig.engine().flush();
  for (const auto& [span, points] : std::vector<std::pair<std::optional<Duration>, size_t>>{{{}, 3}, {0s, 0}}) {
    rig.settings.history = span;
    rig.open();
    tick(rig, 4, 6);
    EXPECT_EQ(rig.tables().main().catalog.points().size(), points);
  }
}

}  // namespace
}  // namespace logdisk

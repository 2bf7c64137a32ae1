// What check finds, and what repair makes of it.
#include "recovery/repair.h"

#include <gtest/gtest.h>

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "cleaner/placement.h"
#include "cleaner/relocator.h"
#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"
#include "engine/tables/block_map.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/segments.h"
#include "recovery/check.h"
#include "recovery/header.h"
#include "recovery/range_set.h"
#include "testing/expect.h"
#include "testing/random.h"
#include "testing/rig.h"
#include "testing/sim_store.h"

namespace logdisk {
namespace {

RepairReport run_repair(Rig& rig) {
  RepairReport report;
  repair(rig.store, "image", kMiB, ignore_progress, [&](const RepairReport& announced) { report = announced; });
  return report;
}

Pba place_of_page(Rig& rig, NodeId id) { return rig.tables().pages.pointer_of(id).place; }

RepairReport repair_and_open(Rig& rig) {
  rig.close();
  RepairReport report = run_repair(rig);
  rig.open();
  const CheckReport after = rig.check();
  EXPECT_EQ(after.table_problems, std::vector<std::string>{});
  EXPECT_EQ(after.header_problems, std::vector<std::string>{});
  return report;
}

void lose_roots(Rig& rig, bool spare_too) {
  for (const Pba place : kRootPlaces) wipe(rig, place);
  if (spare_too) wipe(rig, rig.core().geometry.spare_root());
}

// Ages the image: cleaned many times over, with trims, and with a tail after the checkpoint. Returns its tags.
std::vector<uint32_t> age(Rig& rig) {
  fill(rig, 1);
  for (uint32_t tag = 2; tag < 8; ++tag) {
    rig.engine().zero(uint64_t{tag} * 100 * kBlockBytes, 40 * kBlockBytes);
    churn(rig, blocks_of(rig) / 2, tag);
  }
  rig.checkpoint();
  churn(rig, 100, 9);
  rig.engine().flush();
  return tags_of(rig);
}

// Returns how many blocks are right. Every other block must be reported as unvouched, or fail to read.
uint64_t count_right(Rig& rig, const std::vector<uint32_t>& expected, const RepairReport& report) {
  uint64_t right = 0;
  for (uint64_t block = 0; block < expected.size(); ++block) {
    uint32_t tag = 0;
    if (error_of([&] { tag = rig.read(block); }) != 0) continue;
    right += tag == expected[block] ? 1 : 0;
    EXPECT_TRUE(tag == expected[block] || report.unvouched.contains({block}))
        << "block " << block << " is silently wrong";
  }
  return right;
}

TEST(Repair, WithBothRootsGoneTheSpareRestoresEverything) {
  Rig rig(small_geometry());
  rig.write(0, 99, 50);
  const Epoch point = rig.snapshot("kept");
  const std::vector<uint32_t> expected = age(rig);
  lose_roots(rig, false);
  const RepairReport report = repair_and_open(rig);
  EXPECT_TRUE(report.unvouched.empty());
  EXPECT_FALSE(report.snapshots_harmed);
  EXPECT_EQ(tags_of(rig), expected);
  EXPECT_EQ(rig.read(49, point), 99U);
}

TEST(Repair, OneRunMendsASuperblockThatWasLostWithTheRoots) {
  Rig rig(small_geometry());
  rig.write(0, 99, 50);
  lose_roots(rig, false);
  flip_bit(rig, kSuperblockPlaces[1]);
  rig.close();
  repair(rig.store, "image", kMiB, ignore_progress, [](const RepairReport&) {});
  EXPECT_FALSE(mend_header(rig.store, read_header(rig.store, "image")));
}

TEST(Repair, AWholeLogNeedsNoCheckpoint) {
  Rig rig(small_geometry());
  rig.write(0, 1, 300);
  rig.engine().zero(0, 10 * kBlockBytes);
  rig.checkpoint();
  const std::vector<uint32_t> expected = tags_of(rig);
  lose_roots(rig, true);
  EXPECT_TRUE(repair_and_open(rig).unvouched.empty());
  EXPECT_EQ(tags_of(rig), expected);
}

TEST(Repair, FromACleanedLogAloneNothingIsSilentlyWrong) {
  for (const FillHoles placement : {FillHoles::kOff, FillHoles::kOn}) {
    Rig rig(small_geometry(), {.fill_holes = placement});
    const std::vector<uint32_t> expected = age(rig);
    lose_roots(rig, true);
    const RepairReport report = repair_and_open(rig);
    EXPECT_FALSE(report.unvouched.empty());
    EXPECT_GT(ratio(count_right(rig, expected, report), expected.size()), placement == FillHoles::kOff ? 0.9 : 0.4);
    churn(rig, 3 * blocks_of(rig), 10);
    fill(rig, 11);
    EXPECT_TRUE(rig.check().clean());
  }
}

// As when trimmed data comes back: the tables point into every segment, and their counts do not say so.
void put_data_in_every_segment(Rig& rig) {
  fill(rig, 1);
  rig.checkpoint();
  const Geometry geometry = rig.core().geometry;
  for (SegmentId id = geometry.first_segment(); geometry.contains(id); ++id) {
    if (rig.tables().segments[id].used > 0 || rig.tables().segments[id].state == Segment::State::kTables) continue;
    const Pba place = geometry.start_of(id) + 1;
    rig.store.damage(place, [&](Block& block) { block = rig.store.peek(rig.place_of(id.value)); });
    rig.tables().map.set(Lba{id.value}, Mapping::of(place, rig.tables().map.get({id.value}).checksum(), {1}));
  }
  rig.checkpoint();
}

TEST(Repair, LeavesTheCleanerItsReserveEvenIfEverySegmentHasData) {
  Rig rig(small_geometry());
  put_data_in_every_segment(rig);
  repair_and_open(rig);
  EXPECT_EQ(tags_of(rig), std::vector<uint32_t>(blocks_of(rig), 1));
  churn(rig, 2 * blocks_of(rig), 2);
}

TEST(Repair, GrowsAStoreInWhichEveryPlaceIsNeeded) {
  Rig rig(plan_geometry({8 * kMiB, 8 * kMiB, kMinSegmentBytes}));
  const Geometry geometry = rig.core().geometry;
  Lba lba;
  for (Pba place = geometry.start_of(geometry.first_segment() + 1); geometry.contains(place); ++place, ++lba) {
    rig.store.damage(place, [&](Block& block) { block.as<PageOf<uint64_t>>().fill(lba.value << 32 | 1); });
    const Checksum checksum = data_checksum(rig.core().image_id, lba, rig.store.peek(place).data());
    rig.tables().map.set(lba, Mapping::of(place, checksum, {1}));
  }
  rig.checkpoint();
  EXPECT_EQ(repair_and_open(rig).findings.size(), 1U);
  EXPECT_GT(rig.core().geometry.segment_count, geometry.segment_count);
  for (uint64_t block = 0; block < lba.value; ++block) ASSERT_EQ(rig.read(block), 1U);
  rig.write(0, 2);
}

TEST(Repair, KeepsTheCountOfPagesThatCapacityDependsOn) {
  Rig rig(plan_geometry({16 * kMiB, 160 * kMiB, 4 * kMiB}));
  fill(rig, 1);
  rig.snapshot("full");
  for (int round = 0; round < 10; ++round) {
    rig.engine().zero(0, 16 * kMiB);
    rig.rollback("full");
    rig.snapshot(std::to_string(round));
  }
  rig.checkpoint();
  const uint32_t pages = rig.tables().versions.head().pages;
  ASSERT_GT(pages, 400U);
  repair_and_open(rig);
  EXPECT_EQ(rig.tables().versions.head().pages, pages);
}

TEST(Repair, APageThatFailsTenReadsInARowCostsNoSnapshot) {
  Rig rig(small_geometry());
  rig.write(0, 99, 50);
  const Epoch point = rig.snapshot("kept");
  rig.checkpoint();
  const uint64_t points = byte_offset(place_of_page(rig, {page_of(Table::kPoints, 0)}));
  int failures = 0;
  rig.store.read_fails = [&](const Transfer& read) {
    return read.offset == points && read.bytes == kBlockBytes && ++failures <= 10;
  };
  EXPECT_FALSE(repair_and_open(rig).snapshots_harmed);
  EXPECT_GT(failures, 10);
  EXPECT_EQ(rig.read(0, point), 99U);
}

TEST(Repair, AnUnreadableEndOfTheLogIsReportedAndMended) {
  for (const bool held_a_record : {false, true}) {
    Rig rig(small_geometry());
    rig.write(0, 1);
    rig.snapshot("kept");
    const Pba end = rig.core().log.position().place;
    if (held_a_record) rig.write(0, 2);
    rig.engine().flush();
    rig.store.unreadable.insert(end);
    const RepairReport report = repair_and_open(rig);
    EXPECT_EQ(rig.read(0), 1U);
    EXPECT_TRUE(report.unvouched.contains({0}));
    EXPECT_FALSE(report.snapshots_harmed);
  }
}

TEST(Repair, ABadSectorWhereTheNewLogBeginsIsMended) {
  Rig rig(small_geometry());
  const Geometry geometry = rig.core().geometry;
  for (SegmentId id = geometry.first_segment() + 1; id.value < 8; ++id)
    rig.store.unreadable.insert(geometry.start_of(id));
  repair_and_open(rig);
  EXPECT_LT(geometry.segment_of(rig.core().log.position().place).value, 8U);
}

TEST(Repair, ABadMapPageCostsOnlyItsOwnBlocks) {
  Rig rig(small_geometry(), {.fill_holes = FillHoles::kOff});
  const std::vector<uint32_t> expected = age(rig);
  rig.checkpoint();
  flip_bit(rig, place_of_page(rig, {page_of(Table::kMap, 2)}));
  rig.open();
  EXPECT_EQ(error_of([&] { rig.read(2 * kMappingsPerPage); }), EUCLEAN);
  EXPECT_EQ(rig.read(3 * kMappingsPerPage), expected[3 * kMappingsPerPage]);
  EXPECT_EQ(rig.check().damaged.at(kLive).ranges(), (std::map<Lba, Lba>{{{512}, {768}}}));

  const RepairReport report = repair_and_open(rig);
  EXPECT_GE(report.unvouched.ranges().begin()->first, Lba{512});
  EXPECT_LE(report.unvouched.ranges().rbegin()->second, Lba{768});
  EXPECT_GT(count_right(rig, expected, report), expected.size() - 80);
}

TEST(Repair, EveryOtherTablePageIsFoundByCheckAndRebuilt) {
  for (const auto& [table, index, level] : std::vector<std::tuple<Table, uint64_t, unsigned>>{{Table::kOwners, 1, 0},
                                                                                              {Table::kSegments, 0, 0},
                                                                                              {Table::kPoints, 0, 0},
                                                                                              {Table::kVersions, 1, 0},
                                                                                              {Table::kDeaths, 1, 0},
                                                                                              {Table::kFreePairs, 0, 0},
                                                                                              {Table::kOwners, 0, 2},
                                                                                              {Table::kMap, 0, 1},
                                                                                              {Table::kMap, 0, 4}}) {
    Rig rig(small_geometry(), {.fill_holes = FillHoles::kOff});
    rig.write(0, 99, 50);
    const Epoch point = rig.snapshot("kept");
    const std::vector<uint32_t> expected = age(rig);
    rig.checkpoint();
    flip_bit(rig, place_of_page(rig, {page_of(table, index), level}));
    EXPECT_FALSE(rig.check().table_problems.empty());

    const RepairReport report = repair_and_open(rig);
    const uint64_t right = count_right(rig, expected, report);
    EXPECT_GE(right, table == Table::kMap ? expected.size() * 9 / 10 : expected.size());
    EXPECT_EQ(report.snapshots_harmed, table == Table::kMap || table == Table::kPoints || table == Table::kVersions);
    EXPECT_TRUE(report.snapshots_harmed || rig.read(49, point) == 99);
  }
}

TEST(Repair, AfterAGapInTheLogOnlyLaterWritesAreVouchedFor) {
  Rig rig(small_geometry());
  fill(rig, 1);
  rig.checkpoint();
  for (uint64_t block = 0; block < 5; ++block) {
    rig.write(block, 2);
    rig.engine().flush();
  }
  const std::vector<uint32_t> expected = tags_of(rig);
  wipe(rig, rig.place_of(2) - 1);
  const RepairReport report = repair_and_open(rig);
  EXPECT_EQ(count_right(rig, expected, report), expected.size() - 1);
  EXPECT_EQ(report.unvouched.ranges(), (std::map<Lba, Lba>{{{0}, {3}}, {{5}, {expected.size()}}}));
}

TEST(Repair, ARequestThatACrashCutShortStaysUndone) {
  Rig rig(small_geometry());
  rig.write(0, 1, 100);
  rig.engine().flush();
  rig.write(0, 2, 100);
  rig.engine().flush();
  wipe(rig, rig.place_of(99));
  rig.open();
  rig.write(200, 3);
  rig.checkpoint();
  lose_roots(rig, true);
  EXPECT_TRUE(repair_and_open(rig).unvouched.empty());
  EXPECT_EQ(rig.read(0), 1U);
}

TEST(Repair, ALabelNeverOutranksANewerWrite) {
  for (const bool crash : {false, true}) {
    Rig rig(small_geometry(), {.fill_holes = FillHoles::kOff});
    rig.write(0, 1, 200);
    rig.engine().flush();
    const Version old = *rig.tables().occupant(rig.place_of(0));
    // Either the block is overwritten after the cleaner has looked, or the records before the label are lost.
    for (uint32_t record = 0; record < 3; ++record) {
      rig.write(crash ? 300 : record, 2);
      rig.core().log.seal();
    }
    if (crash) rig.store.fail_after(1, true);
    error_of([&] {
      Lock lock = rig.lock();
      Relocator(rig.engine()).relocate(lock, {{Stream::kYoung, old}}, true);
    });
    if (crash) {
      const Pba first_lost = rig.place_of(300) - 5;
      rig.store.restart();
      for (const uint64_t record : {0, 2, 4}) wipe(rig, first_lost + record);
      rig.open();
      for (uint32_t record = 0; record < 5; ++record) {
        rig.write(record, 2);
        rig.engine().flush();
      }
    }
    rig.checkpoint();
    lose_roots(rig, true);
    repair_and_open(rig);
    EXPECT_EQ(rig.read(0), 2U) << crash;
  }
}

// What a user has after a repair: each block's tag or nothing, the doubts that were announced, and the snapshots.
struct Outcome {
  std::vector<std::optional<uint32_t>> tags;
  std::map<Lba, Lba> unvouched;
  size_t points = 0;
  friend bool operator==(const Outcome&, const Outcome&) = default;
};

struct Harm {
  const char* name;
  void (*inflict)(Rig& rig);
};

void age_with_snapshot(Rig& rig) {
  rig.write(0, 99, 50);
  rig.snapshot("kept");
  age(rig);
}

// Leaves no free segment or pair, so that repair must move a block out of a segment to place its pages.
void use_every_segment_and_pair(Rig& rig) {
  put_data_in_every_segment(rig);
  for (uint64_t page = 100; rig.tables().free_pairs.count() > 0; ++page) {
    rig.tables().pages.edit(page_of(Table::kOwners, page)).bytes.fill(std::byte{1});
    rig.checkpoint();
  }
}

class InterruptedRepairLong : public testing::TestWithParam<Harm> {
 protected:
  // Returns nothing if `interrupt` came too late to strike.
  static std::optional<Outcome> repair_after(const std::function<void(SimStore&)>& interrupt, uint64_t seed) {
    Rig rig(plan_geometry({4 * kMiB, 14 * kMiB, kMinSegmentBytes}));
    GetParam().inflict(rig);
    rig.close();
    RangeSet unvouched;
    const auto attempt = [&] {
      repair(rig.store, "image", kMiB, ignore_progress, [&](const RepairReport& report) {
        for (const auto& [first, end] : report.unvouched.ranges()) unvouched.add(first, end);
      });
    };
    if (interrupt) interrupt(rig.store);
    const int code = error_of(attempt);
    if (interrupt && !rig.store.has_failed() && rig.store.passing_faults() == 0) return std::nullopt;
    Random random(seed);
    rig.store.end_passing_faults();
    rig.store.cut_power(random);
    if (code != 0) attempt();

    rig.open();
    EXPECT_EQ(rig.check().table_problems, std::vector<std::string>{});
    Outcome outcome{{}, unvouched.ranges(), rig.tables().main().catalog.points().size()};
    for (uint64_t block = 0; block < blocks_of(rig); ++block) {
      error_of([&, &tag = outcome.tags.emplace_back()] { tag = rig.read(block); });
    }
    return outcome;
  }
};

TEST_P(InterruptedRepairLong, APowerCutAtAnyWriteChangesNothingInTheEnd) {
  const Outcome whole = repair_after({}, 0).value();
  uint64_t changes = 0;
  for (; const auto outcome = repair_after([&](SimStore& store) { store.fail_after(changes, true); }, changes);) {
    ASSERT_EQ(*outcome, whole) << changes;
    ++changes;
  }
  EXPECT_GT(changes, 5U);
}

TEST_P(InterruptedRepairLong, ReadsThatFailForAWhileAreNotTakenForDamage) {
  const Outcome whole = repair_after({}, 0).value();
  for (const uint64_t failing : {uint64_t{1}, UINT64_MAX}) {
    uint64_t reads = 0;
    for (; const auto outcome = repair_after([&](SimStore& store) { store.fail_reads_after(reads, failing); }, 0);) {
      ASSERT_EQ(*outcome, whole) << reads;
      reads += 1 + reads / 4;
    }
    EXPECT_GT(reads, 20U);
  }
}

INSTANTIATE_TEST_SUITE_P(Repair, InterruptedRepairLong,
                         testing::Values(Harm{"BothRoots",
                                              [](Rig& rig) { age_with_snapshot(rig), lose_roots(rig, false); }},
                                         Harm{"AllRoots", [](Rig& rig) { age(rig), lose_roots(rig, true); }},
                                         Harm{"TheMap",
                                              [](Rig& rig) {
                                                age_with_snapshot(rig);
                                                flip_bit(rig, place_of_page(rig, {page_of(Table::kMap, 0), 1}));
                                              }},
                                         Harm{"NoFreeSegment", put_data_in_every_segment},
                                         Harm{"NoFreeSegmentOrPair", use_every_segment_and_pair},
                                         Harm{"NoFreeSegmentAndNoOwners",
                                              [](Rig& rig) {
                                                put_data_in_every_segment(rig);
                                                flip_bit(rig, place_of_page(rig, {page_of(Table::kOwners, 0), 3}));
                                              }}),
                         [](const auto& test) { return test.param.name; });

TEST(Check, FindsWrongCountsAndOwners) {
  for (const auto spoil :
       {+[](Rig& rig) { ++rig.tables().totals.live_blocks; }, +[](Rig& rig) { ++rig.tables().totals.crc_blocks; },
        +[](Rig& rig) {
          rig.snapshot("kept");
          rig.tables().deaths.add({.birth = {1}, .death = {2}});
        },
        +[](Rig& rig) { rig.tables().segments.drop_block(rig.place_of(0)); },
        +[](Rig& rig) { rig.tables().map.set_owner(rig.place_of(0), {1}); }}) {
    Rig rig(small_geometry());
    fill(rig, 1);
    spoil(rig);
    rig.checkpoint();
    EXPECT_FALSE(rig.check().table_problems.empty());
    EXPECT_TRUE(repair_and_open(rig).unvouched.empty());
    EXPECT_EQ(rig.read(0), 1U);
  }
}

TEST(Check, NamesEverySnapshotThatShowsABadBlock) {
  Rig rig(small_geometry());
  const Epoch before = rig.snapshot("before");
  rig.write(7, 1);
  const Pba place = rig.place_of(7);
  const Epoch first = rig.snapshot("first");
  const Epoch second = rig.snapshot("second");
  rig.write(7, 2);
  flip_bit(rig, place);
  const CheckReport report = rig.check();
  EXPECT_TRUE(report.damaged.at(first).contains({7}) && report.damaged.at(second).contains({7}));
  EXPECT_FALSE(report.damaged.contains(before) || report.damaged.contains(kLive));
}

}  // namespace
}  // namespace logdisk

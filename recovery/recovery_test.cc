// What opening an image makes of each kind of damage.
#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <string_view>
#include <vector>

#include "cleaner/cleaner.h"
#include "cleaner/placement.h"
#include "disk/open_image.h"
#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "recovery/header.h"
#include "recovery/log_reader.h"
#include "recovery/roll_forward.h"
#include "testing/expect.h"
#include "testing/random.h"
#include "testing/rig.h"

namespace logdisk {
namespace {

// Flushes `count` one-block records, and returns where their summaries are.
std::vector<Pba> flush_records(Rig& rig, uint64_t count, uint32_t tag = 1) {
  std::vector<Pba> summaries;
  for (uint64_t block = 0; block < count; ++block) {
    rig.write(block, tag);
    rig.engine().flush();
    summaries.push_back(rig.place_of(block) - 1);
  }
  return summaries;
}

TEST(Recovery, LosingOneSuperblockOrOneRootLosesNothingAndIsMended) {
  for (const Pba place : {kSuperblockPlaces[0], kSuperblockPlaces[1], kRootPlaces[0], kRootPlaces[1]}) {
    for (const bool unreadable : {false, true}) {
      Rig rig(small_geometry());
      fill(rig, 1);
      churn(rig, 3 * blocks_of(rig), 2);
      rig.engine().flush();
      const std::vector<uint32_t> expected = tags_of(rig);
      unreadable ? void(rig.store.unreadable.insert(place)) : flip_bit(rig, place);
      EXPECT_EQ(rig.check().header_problems.size(), 1U);
      rig.open();
      EXPECT_EQ(tags_of(rig), expected);
      EXPECT_TRUE(rig.check().clean());
    }
  }
}

TEST(Recovery, AForeignImageANewerFormatAndALostHeaderAreToldApart) {
  const auto opening_after = [](const std::array<Pba, 2>& places, const std::function<void(Block&)>& change) {
    Rig rig(small_geometry());
    for (const Pba place : places) rig.store.damage(place, change);
    const uint64_t written = rig.store.bytes_written;
    const int code = error_of([&] { rig.open(); });
    EXPECT_EQ(rig.store.bytes_written == written, code != 0);
    return code;
  };
  const auto with_features = [](uint64_t compatible, uint64_t incompatible) {
    return [=](Block& block) {
      block.as<Superblock>().compatible_features = compatible;
      block.as<Superblock>().incompatible_features = incompatible;
      seal(block, kSuperblockMagic, block.as<Seal>().image_id);
    };
  };
  EXPECT_EQ(opening_after(kSuperblockPlaces, [](Block& block) { block = {}; }), EMEDIUMTYPE);
  EXPECT_EQ(opening_after(kSuperblockPlaces, [](Block& block) { block.bytes[99] = std::byte{1}; }), EUCLEAN);
  EXPECT_EQ(opening_after(kSuperblockPlaces, with_features(0, 1)), ENOTSUP);
  EXPECT_EQ(opening_after(kSuperblockPlaces, with_features(1, 0)), 0);
  EXPECT_EQ(opening_after(kRootPlaces, [](Block& block) { block = {}; }), EUCLEAN);
}

TEST(Recovery, ABadSummaryInTheDurableLogIsReportedWhereverItIs) {
  constexpr uint64_t kRecords = 70;
  for (uint64_t victim = 0; victim + 1 < kRecords; ++victim) {
    Rig rig(small_geometry(kMiB));
    flip_bit(rig, flush_records(rig, kRecords)[victim]);
    EXPECT_EQ(error_of([&] { rig.open(); }), EUCLEAN) << victim;
  }
}

TEST(Recovery, AWholeLostSegmentOfTheDurableLogIsReported) {
  Rig rig(small_geometry());
  const Geometry geometry = rig.core().geometry;
  const Pba start = geometry.start_of(geometry.segment_of(flush_records(rig, 100)[40]));
  for (uint64_t i = 0; i < geometry.segment_blocks; ++i) wipe(rig, start + i);
  EXPECT_EQ(error_of([&] { rig.open(); }), EUCLEAN);
}

TEST(Recovery, DamageIsReportedEvenIfOnlyAFarLaterRecordProvesItDurable) {
  Rig rig(small_geometry());
  rig.write(0, 1, 1000);
  rig.engine().flush();
  const Pba first = rig.place_of(0) - 1;
  flush_records(rig, 1);
  wipe(rig, first);
  EXPECT_EQ(error_of([&] { rig.open(); }), EUCLEAN);
}

TEST(Recovery, AnUnreadableSummaryIsNotTakenForTheEnd) {
  Rig rig(small_geometry());
  rig.store.unreadable.insert(flush_records(rig, 3).back());
  EXPECT_EQ(error_of([&] { rig.open(); }), EUCLEAN);
}

TEST(Recovery, AnUnreadableBlockDoesNotMakeATornRecordCount) {
  Rig rig(small_geometry());
  flush_records(rig, 1, 1);
  const Pba torn = flush_records(rig, 1, 2).front() + 1;
  wipe(rig, torn);
  rig.store.unreadable.insert(torn);
  EXPECT_EQ(error_of([&] { rig.open(); }), EUCLEAN);
  rig.store.unreadable.clear();
  rig.open();
  EXPECT_EQ(rig.read(0), 1U);
}

TEST(Recovery, AnOutageAtAnyReadOfAnOpeningIsNotTakenForDamageOrForTheEnd) {
  Rig rig(small_geometry());
  fill(rig, 1);
  rig.snapshot("kept");
  rig.checkpoint();
  flush_records(rig, 20, 2);
  uint64_t reads = 0;
  for (const uint64_t failing : {uint64_t{1}, UINT64_MAX}) {
    for (reads = 0;; ++reads) {
      const uint64_t faults = rig.store.passing_faults();
      rig.store.fail_reads_after(reads, failing);
      const int code = error_of([&] { rig.open(); });
      rig.store.end_passing_faults();
      ASSERT_TRUE(code == 0 || code == EIO) << reads;
      if (code != 0) rig.open();
      ASSERT_EQ(rig.read(19), 2U);
      if (rig.store.passing_faults() == faults) break;
    }
  }
  EXPECT_GT(reads, 20U);
}

TEST(Recovery, ABurstOfFailedReadsIsNeverCalledDamageOrAForeignFile) {
  Rig rig(small_geometry());
  flush_records(rig, 2);
  uint64_t refusals = 0;
  for (const uint64_t failing : {3, 4, 6, 7, 12}) {
    for (uint64_t reads = 0; reads < 20; ++reads) {
      rig.store.fail_reads_after(reads, failing);
      try {
        rig.open();
      } catch (const Error& error) {
        ++refusals;
        EXPECT_TRUE(std::string_view(error.what()).find("try again") != std::string_view::npos) << error.what();
      }
      rig.store.end_passing_faults();
    }
  }
  EXPECT_GT(refusals, 20U);
}

TEST(Recovery, BadDataInTheDurableLogCostsOnlyThatBlock) {
  Rig rig(small_geometry());
  flip_bit(rig, flush_records(rig, 3)[1] + 1);
  rig.open();
  EXPECT_EQ(error_of([&] { rig.read(1); }), EIO);
  EXPECT_EQ(rig.read(2), 1U);
}

TEST(Recovery, DamageToTheLastFlushLooksLikeATornTailUntilACheckpointCoversIt) {
  for (const bool checkpointed : {false, true}) {
    Rig rig(small_geometry());
    const Pba last = flush_records(rig, 3).back();
    if (checkpointed) rig.settle();
    flip_bit(rig, last);
    rig.open();
    EXPECT_EQ(rig.read(1), 1U);
    EXPECT_EQ(rig.read(2), checkpointed ? 1U : 0U);
  }
}

TEST(Recovery, RecordsBeyondATornTailStayDeadEvenIfTheSameRecordIsWrittenAgain) {
  Rig rig(small_geometry());
  for (const uint64_t block : {0, 1}) {
    rig.write(block, 1);
    rig.core().log.seal();
  }
  rig.engine().flush();
  wipe(rig, rig.place_of(0));
  rig.open();
  flush_records(rig, 1);
  rig.open();
  EXPECT_EQ(rig.read(0), 1U);
  EXPECT_EQ(rig.read(1), 0U);
}

TEST(Recovery, ATornRecordCannotBeCompletedByALaterTornWrite) {
  Rig rig(small_geometry());
  const Pba summary = flush_records(rig, 1).front();
  const auto set_last_byte = [&](std::byte value) {
    rig.store.damage(summary, [&](Block& block) { block.bytes.back() = value; });
  };
  set_last_byte(std::byte{1});
  rig.open();
  ASSERT_EQ(rig.read(0), 0U);
  // A later torn write could restore this byte, since any short summary ends in zeroes.
  set_last_byte(std::byte{0});
  rig.open();
  EXPECT_EQ(rig.read(0), 0U);
}

TEST(Recovery, WhatWasSeenAfterAKillSurvivesAPowerCut) {
  for (uint64_t seed = 0; seed < 8; ++seed) {
    Rig rig(small_geometry());
    rig.write(0, 1, 100);
    rig.core().log.seal();
    {
      Lock lock = rig.lock();
      rig.core().log.write_sealed(lock);
    }
    rig.close();
    // Only a reader relies on recovery's sync, since a writer syncs again when it writes the root.
    Block seen{};
    OpenImage(rig.store, rig.annex, rig.clock, begin_recovery(rig.store, "image"), {.read_only = true}, 99)
        .engine.read(kLive, 99 * kBlockBytes, seen.bytes);
    ASSERT_EQ(seen.as<uint32_t>(), 1U);
    Random random(seed);
    rig.reopen_after_power_cut(random);
    EXPECT_EQ(rig.read(99), 1U);
  }
}

TEST(Recovery, AMoveNeverUndoesANewerWrite) {
  Rig rig(small_geometry(), {.fill_holes = FillHoles::kOff});
  fill(rig, 1);
  for (uint64_t block = 1; block < 60; ++block) rig.write(block, 2);
  rig.checkpoint();
  rig.on_interleave = [&] { rig.write(0, 3); };
  {
    Lock lock = rig.lock();
    ASSERT_TRUE(rig.image().cleaner.step(lock, Mood::kThorough));
  }
  rig.on_interleave = nullptr;
  ASSERT_GT(rig.image().cleaner.stats().blocks_moved, 0U);
  rig.engine().flush();
  rig.open();
  EXPECT_EQ(rig.read(0), 3U);
}

TEST(RecoveryLong, ReadsTheTablesAndTheTailsSummariesButNotTheData) {
  Rig rig(plan_geometry({192 * kMiB}));
  fill(rig, 1);
  uint64_t most = 0;
  for (uint32_t round = 2; round < 8; ++round) {
    churn(rig, 9000, round);
    rig.engine().flush();
    rig.write(0, round);
    rig.engine().flush();
    const uint64_t before = rig.store.bytes_read;
    rig.open();
    most = std::max(most, rig.store.bytes_read - before);
  }
  // The tables take 1.3 MiB, and the search beyond the log's end reads three segments.
  EXPECT_LE(most, 12 * kMiB);
}

TEST(RecoveryLong, TheTailIsBoundedInBlocksAndNotOnlyInEntries) {
  Rig rig(plan_geometry({4 * kMiB, 640 * kMiB}));
  uint64_t most = 0;
  for (uint32_t tag = 1; tag <= 3000; ++tag) {
    rig.write(0, tag);
    rig.engine().zero(0, 4 * kMiB);
    if (tag % 500 != 0) continue;
    rig.engine().flush();
    rig.open();
    most = std::max(most, rig.tables().work());
  }
  EXPECT_GT(most, 100'000U);
  EXPECT_LE(most, 660'000U);
}

TEST(RecoveryLong, TheTailIsBoundedHoweverLongNobodyCheckpoints) {
  Rig rig(plan_geometry({kMiB, 640 * kMiB}));
  uint64_t longest = 0;
  for (uint32_t tag = 1; tag <= 70'000; ++tag) {
    rig.write(tag % 256, tag);
    rig.engine().flush();
    if (tag % 10'000 == 0)
      longest = std::max(longest, read_tail(rig.store, read_header(rig.store, "")).length.read_cost);
  }
  EXPECT_GT(rig.core().counters.checkpoints, 0U);
  EXPECT_LE(longest * kBlockBytes, 480 * kMiB);
}

}  // namespace
}  // namespace logdisk

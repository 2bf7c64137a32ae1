// What survives a kill, and which events end a lineage.
#include <gtest/gtest.h>

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <set>
#include <vector>

#include "disk/lineage_keeper.h"
#include "disk/open_image.h"
#include "disk/settings.h"
#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/log/record.h"
#include "engine/log/staging.h"
#include "engine/store/annex.h"
#include "recovery/check.h"
#include "recovery/repair.h"
#include "recovery/roll_forward.h"
#include "testing/expect.h"
#include "testing/random.h"
#include "testing/rig.h"
#include "testing/sim_annex.h"

namespace logdisk {
namespace {

class LineageTest : public testing::Test {
 protected:
  Lineage lineage() { return rig.image().lineage.now(); }

  void stop() {
    rig.engine().flush();
    rig.image().lineage.close();
    rig.kill();
  }

  void expect_lasted() {
    rig.open();
    EXPECT_EQ(lineage().token, token);
  }

  void expect_ended(Break cause) {
    rig.open();
    EXPECT_NE(lineage().token, token);
    EXPECT_EQ(lineage().cause, cause);
    EXPECT_EQ(lineage().holder, Holder{});
    EXPECT_TRUE(rig.check().clean());
  }

  std::vector<Block> copy_store() {
    std::vector<Block> copy;
    for (Pba place; byte_offset(place) < rig.store.size(); ++place) copy.push_back(rig.store.peek(place));
    return copy;
  }

  void put_back(const std::vector<Block>& copy) {
    for (Pba place; place.value < copy.size(); ++place) {
      rig.store.damage(place, [&](Block& block) { block = copy[place.value]; });
    }
  }

  // The summary in shared memory of the last record.
  Block& last_summary() {
    const StagingHead& head = rig.annex.block(0).as<StagingHead>();
    for (uint64_t start = StagingHead::kFirstSlot;; start += Record::kBlocks) {
      if (rig.annex.block(start).as<Summary>().position.sequence == head.applied.record()) {
        return rig.annex.block(start);
      }
    }
  }

  Rig rig{small_geometry()};
  const uint64_t token = lineage().token;
};

TEST_F(LineageTest, AKillLosesNoWriteAndStagingCostsTheStoreNothing) {
  const uint64_t written = rig.store.bytes_written;
  rig.write(0, 1, 300);
  rig.write(7, 2);
  EXPECT_EQ(rig.store.bytes_written, written);
  rig.kill();
  expect_lasted();
  EXPECT_EQ(rig.read(7), 2U);
  EXPECT_EQ(rig.read(299), 1U);
  EXPECT_EQ(rig.annex.memory_count(), 1U);
}

TEST_F(LineageTest, AReaderSeesStagedWritesAndLeavesThemForTheNextServer) {
  rig.write(3, 1);
  rig.kill();
  const uint64_t written = rig.store.bytes_written;
  OpenImage reader(rig.store, rig.annex, rig.clock, begin_recovery(rig.store, "image"), {.read_only = true}, 99);
  reader.store_inheritance();
  Block block{};
  reader.engine.read(kLive, 3 * kBlockBytes, block.bytes);
  EXPECT_EQ(block.as<uint32_t>(), 1U);
  EXPECT_TRUE(check(reader.engine, reader.checkpointer, ignore_progress).clean());
  EXPECT_EQ(error_of([&] { reader.engine.flush(); }), EIO);
  EXPECT_EQ(rig.store.bytes_written, written);
  expect_lasted();
  EXPECT_EQ(rig.read(3), 1U);
}

// The head is put back as it was before the second request, as if the kill had come while that was being staged.
TEST_F(LineageTest, ARequestThatWasNotAcknowledgedIsLeftOutWhole) {
  for (const uint64_t blocks : {1, 300}) {
    rig.write(0, 1, 2);
    const LogMark before = rig.annex.block(0).as<StagingHead>().applied;
    rig.write(1, 2, blocks);
    rig.kill();
    rig.annex.block(0).as<StagingHead>().applied = before;
    expect_lasted();
    rig.write(5, 3);
    rig.kill();
    expect_lasted();
    EXPECT_EQ(std::vector({rig.read(0), rig.read(1), rig.read(2), rig.read(5)}), std::vector({1U, 1U, 0U, 3U}));
    EXPECT_TRUE(rig.check().clean());
  }
}

TEST_F(LineageTest, ARecordThatWasHalfSealedCounts) {
  rig.write(0, 1, kRecordDataBlocks);
  rig.kill();
  last_summary().as<Seal>().checksum_low = 0;
  expect_lasted();
  EXPECT_EQ(rig.read(0), 1U);
}

// The opening is a server's or a command's. A power cut after the crash may end the lineage, but not deceive it.
TEST(LineageOpening, ACrashAtAnyStepLosesNothingUntold) {
  Random random(1);
  for (uint64_t round = 0; round < 160; ++round) {
    const bool cut_power = round % 8 != 0;
    Rig rig(small_geometry(kMiB));
    const uint64_t token = rig.image().lineage.now().token;
    rig.write(0, 1, 3);
    rig.kill();
    rig.settings.has_clients = round / 8 % 2 == 0;
    rig.store.before_change = [left = round / 16](size_t /*transfers*/) mutable {
      if (left-- == 0) throw Error(EIO, "killed");
    };
    error_of([&] { rig.open(); });
    rig.store.before_change = nullptr;
    rig.kill();
    if (cut_power) rig.annex.lose_memory();
    cut_power ? rig.store.cut_power(random) : rig.store.restart();
    rig.open();
    const bool lasted = rig.image().lineage.now().token == token;
    EXPECT_TRUE(lasted ? rig.read(2) == 1 : cut_power) << "round " << round;
  }
}

TEST_F(LineageTest, DamagedMemoryIsNotApplied) {
  rig.write(0, 1);
  rig.write(1, 1);
  rig.kill();
  (&last_summary())[2].bytes[9] ^= std::byte{1};
  expect_ended(Break::kUncleanStop);
  EXPECT_EQ(rig.read(1), 0U);
}

TEST_F(LineageTest, ACleanStopFreesTheMemoryAndOutlastsAPowerCut) {
  rig.image().lineage.set_holder({1, 2, {"alpha"}});
  stop();
  EXPECT_EQ(rig.annex.memory_count(), 0U);
  Random random(1);
  rig.store.cut_power(random);
  expect_lasted();
  EXPECT_EQ(lineage().holder, (Holder{1, 2, {"alpha"}}));
}

TEST_F(LineageTest, APowerCutEndsItAndTheClaim) {
  rig.image().lineage.set_holder({1, 2, {"alpha"}});
  rig.image().save_lineage();
  rig.close();
  expect_ended(Break::kUncleanStop);
}

TEST_F(LineageTest, ACommandThatIsKilledDoesNotEndIt) {
  rig.write(0, 1);
  rig.kill();
  rig.settings.has_clients = false;
  rig.open();
  EXPECT_EQ(rig.annex.memory_count(), 0U);
  rig.snapshot("made while no server ran");
  rig.close();
  expect_lasted();
  EXPECT_EQ(rig.read(0), 1U);
}

TEST_F(LineageTest, MemoryIsNotAppliedToACopy) {
  rig.write(0, 1);
  rig.kill();
  ++rig.annex.store;
  expect_ended(Break::kCopy);
  EXPECT_EQ(rig.read(0), 0U);
}

// Only the roots change, so the staged record would still fit the log's end.
TEST_F(LineageTest, MemoryIsNotAppliedOnceAnotherHostHasOpenedTheImage) {
  rig.write(0, 1);
  rig.kill();
  SimAnnex other_host;
  OpenImage(rig.store, other_host, rig.clock, begin_recovery(rig.store, "image"), {}, 99).activate();
  expect_ended(Break::kUncleanStop);
  EXPECT_EQ(rig.read(0), 0U);
}

TEST_F(LineageTest, MemoryIsNotAppliedToAnOlderCopyInTheSamePlace) {
  const std::vector<Block> copy = copy_store();
  rig.write(0, 1, kRecordDataBlocks);
  rig.write(200, 2);
  rig.engine().flush();
  rig.kill();
  put_back(copy);
  expect_ended(Break::kUncleanStop);
  EXPECT_EQ(rig.read(0), 0U);
}

TEST_F(LineageTest, MemoryIsNotAppliedToACopyFromBeforeTheLastCheckpoint) {
  const std::vector<Block> copy = copy_store();
  rig.checkpoint();
  rig.write(0, 1);
  rig.kill();
  put_back(copy);
  expect_ended(Break::kUncleanStop);
  EXPECT_EQ(rig.read(0), 0U);
}

TEST_F(LineageTest, ACleanCopyThatIsPutBackEndsItEachTime) {
  rig.image().lineage.note_resuming_client();
  stop();
  const std::vector<Block> copy = copy_store();
  expect_lasted();
  std::set<uint64_t> tokens{token};
  for (uint32_t round = 1; round <= 3; ++round) {
    // The first round's opening has no resuming client, and must be witnessed all the same.
    if (round > 1) rig.image().lineage.note_resuming_client();
    rig.write(0, round);
    stop();
    put_back(copy);
    expect_ended(Break::kCopy);
    EXPECT_TRUE(tokens.insert(lineage().token).second);
  }
}

TEST_F(LineageTest, ALookAtACopyThatWasPutBackDoesNotMakeItCurrent) {
  stop();
  const std::vector<Block> copy = copy_store();
  expect_lasted();
  rig.image().lineage.note_resuming_client();
  stop();
  put_back(copy);
  const auto open_with = [&](Annex& annex, bool read_only, uint64_t seed) {
    return std::make_unique<OpenImage>(rig.store, annex, rig.clock, begin_recovery(rig.store, "image"),
                                       Settings{.read_only = read_only}, seed);
  };
  open_with(rig.annex, true, 90)->lineage.note_resuming_client();
  EXPECT_EQ(open_with(rig.annex, true, 91)->lineage.now().token, open_with(rig.annex, true, 92)->lineage.now().token);
  for (const uint64_t seed : {93, 94}) {
    SimAnnex other_state_folder;
    const std::unique_ptr<OpenImage> look = open_with(other_state_folder, false, seed);
    look->activate();
    look->lineage.close();
  }
  expect_ended(Break::kCopy);
}

TEST_F(LineageTest, ARollbackEndsItEvenIfTheServerDiesAtOnce) {
  rig.snapshot("before");
  rig.write(0, 1);
  rig.rollback("before");
  EXPECT_NE(lineage().token, token);
  rig.kill();
  expect_ended(Break::kRollback);
  const uint64_t next = lineage().token;
  rig.kill();
  rig.open();
  EXPECT_EQ(lineage().token, next);
}

TEST_F(LineageTest, ARepairEndsIt) {
  stop();
  repair(rig.store, "image", kMiB, ignore_progress, [](const RepairReport&) {});
  expect_ended(Break::kRepair);
}

TEST_F(LineageTest, WhenSharedMemoryRunsOutWritesGoOnAndAKillEndsIt) {
  stop();
  rig.annex.most_ranges = 2;
  expect_lasted();
  rig.write(0, 1);
  EXPECT_TRUE(rig.engine().staging_is_shared());
  rig.write(1, 2, 1000);
  EXPECT_FALSE(rig.engine().staging_is_shared());
  rig.engine().flush();
  rig.kill();
  expect_ended(Break::kUncleanStop);
  EXPECT_EQ(rig.read(1000), 2U);
}

}  // namespace
}  // namespace logdisk

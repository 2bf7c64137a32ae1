// Commits on a log device: what they spare the store, and what recovery makes of them.
#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <utility>
#include <vector>

#include "disk/open_image.h"
#include "disk/settings.h"
#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/figures.h"
#include "engine/format/commit_format.h"
#include "engine/format/format.h"
#include "recovery/header.h"
#include "recovery/repair.h"
#include "recovery/roll_forward.h"
#include "testing/expect.h"
#include "testing/random.h"
#include "testing/rig.h"
#include "testing/sim_annex.h"
#include "testing/sim_store.h"

namespace logdisk {
namespace {

class LogDeviceTest : public testing::Test {
 protected:
  static Settings with_device() { return {.log_device = "log", .log_bytes = 4 * kMiB}; }

  SimStore& device() { return *rig.annex.log_device; }
  Commits commits() { return rig.engine().commits(); }
  uint64_t claim() { return device().peek({}).as<DeviceHead>().claim; }

  void commit(uint64_t block, uint32_t tag, uint64_t count = 1) {
    rig.write(block, tag, count);
    rig.image().flush();
  }

  void flush_store() {
    Lock lock = rig.lock();
    rig.engine().flush_now(lock);
  }

  void write_sealed() {
    Lock lock = rig.lock();
    rig.core().log.seal();
    rig.core().log.write_sealed(lock);
  }

  // The places of the pieces on the device, in the order in which they were written.
  std::vector<Pba> pieces() {
    std::vector<Pba> places;
    for (Pba place; byte_offset(place) < device().size(); ++place) {
      if (device().peek(place).as<Magic>() == kPieceMagic) places.push_back(place);
    }
    std::ranges::sort(places, {}, [&](Pba place) { return device().peek(place).as<Piece>().start(); });
    return places;
  }

  void damage_device(Pba place) {
    device().damage(place, [](Block& block) { block.bytes[100] ^= std::byte{4}; });
  }

  int error_of_opening() {
    return error_of([&] { rig.open(); });
  }

  void open_accepting_loss() {
    rig.settings.accept_loss = true;
    rig.open();
    EXPECT_EQ(rig.image().lineage.now().cause, Break::kUncleanStop);
    EXPECT_TRUE(rig.check().clean());
  }

  Rig rig{small_geometry(), with_device()};
};

TEST_F(LogDeviceTest, FlushesLeaveTheStoreAloneAndItLaterGetsOneSummary) {
  const uint64_t before = rig.store.bytes_written;
  for (uint32_t block = 0; block < 50; ++block) commit(block, 1);
  EXPECT_EQ(rig.store.bytes_written, before);
  EXPECT_EQ(commits().used_bytes, 100 * kBlockBytes);
  flush_store();
  EXPECT_EQ(rig.engine().traffic().log_bytes, 51 * kBlockBytes);
  EXPECT_EQ(commits().used_bytes, 0U);
  rig.image().flush();
  EXPECT_EQ(commits().count, 50U);
}

TEST_F(LogDeviceTest, APowerCutKeepsWhatWasFlushedAndReadsNeedNoDevice) {
  commit(0, 1, 200);
  commit(1, 2);
  rig.write(2, 3);
  rig.open();
  device().fail_reads_after(0, UINT64_MAX);
  EXPECT_EQ((std::vector{rig.read(0), rig.read(1), rig.read(2), rig.read(199)}), (std::vector{1U, 2U, 1U, 1U}));
  EXPECT_TRUE(rig.check().clean());
}

TEST_F(LogDeviceTest, WithoutItsDeviceTheImageIsRefusedEvenAfterAMereKill) {
  commit(0, 1);
  flush_store();
  commit(0, 2);
  rig.kill();
  rig.settings = {};
  EXPECT_EQ(error_of_opening(), ENOMEDIUM);
  rig.annex.lose_memory();
  rig.annex.log_device = nullptr;
  rig.settings = with_device();
  EXPECT_EQ(error_of_opening(), ENOMEDIUM);
  EXPECT_EQ(rig.annex.log_device, nullptr);
  open_accepting_loss();
  EXPECT_EQ(rig.read(0), 1U);
}

TEST_F(LogDeviceTest, SpaceIsReusedOnlyOnceTheStoreHasWhatFreedIt) {
  fill(rig, 1);
  rig.checkpoint();
  const uint64_t before = rig.tables().segments.free_count();
  commit(0, 0, blocks_of(rig));
  EXPECT_LE(rig.tables().segments.free_count(), before);
  flush_store();
  EXPECT_GT(rig.tables().segments.free_count(), before);
}

TEST_F(LogDeviceTest, ARestoredCopyLeavesTheDeviceToItsLaterSelf) {
  rig.image().lineage.close();
  const std::array roots{rig.store.peek(kRootPlaces[0]), rig.store.peek(kRootPlaces[1])};
  rig.open();
  commit(0, 1);
  rig.close();
  for (const size_t i : {0, 1}) rig.store.damage(kRootPlaces[i], [&](Block& block) { block = roots[i]; });
  EXPECT_EQ(error_of_opening(), EEXIST);
}

TEST_F(LogDeviceTest, OnlyTheLastCommitMayBeTorn) {
  for (uint32_t tag = 1; tag <= 4; ++tag) commit(0, tag);
  rig.close();
  const std::vector<Pba> places = pieces();
  for (const Pba place : {places[0], places[0] + 1, places[1], places[2], places[2] + 1}) {
    damage_device(place);
    EXPECT_EQ(error_of_opening(), ENOMEDIUM);
    damage_device(place);
  }
  damage_device(places[3] + 1);
  rig.open();
  EXPECT_EQ(rig.read(0), 3U);
}

TEST_F(LogDeviceTest, AcceptingALossKeepsTheCommitsBeforeTheDamage) {
  for (uint32_t tag = 1; tag <= 4; ++tag) commit(0, tag);
  rig.close();
  damage_device(pieces()[2]);
  open_accepting_loss();
  EXPECT_EQ(rig.read(0), 2U);
}

TEST_F(LogDeviceTest, AFailedReadIsNoLossEvenIfOneWouldBeAccepted) {
  rig.settings.accept_loss = true;
  for (uint32_t tag = 1; tag <= 4; ++tag) commit(0, tag);
  rig.close();
  device().fail_reads_after(1, UINT64_MAX);
  EXPECT_EQ(error_of_opening(), ENOMEDIUM);
  device().fail_reads_after(1, 4);
  device().unreadable.insert(pieces()[3] + 3);
  rig.open();
  EXPECT_EQ(rig.read(0), 4U);
  EXPECT_FALSE(rig.image().log_device->gave_up());
}

TEST_F(LogDeviceTest, ABadSectorThatMayHoldTheLastCommitIsRefused) {
  for (uint32_t tag = 1; tag <= 4; ++tag) commit(0, tag);
  rig.close();
  for (const uint64_t distance : {0, 1, 2}) {
    device().unreadable = {pieces()[3] + distance};
    EXPECT_EQ(error_of_opening(), ENOMEDIUM);
  }
}

TEST_F(LogDeviceTest, ALeftOverClaimEndsAtTheNextCleanStopEvenWithoutAWrite) {
  rig.close();
  rig.settings = {};
  open_accepting_loss();
  rig.image().lineage.close();
  rig.close();
  EXPECT_NE(claim(), 0U);
  OpenImage(rig.store, rig.annex, rig.clock, begin_recovery(rig.store, "image"), with_device(), 99).lineage.close();
  EXPECT_EQ(claim(), 0U);
}

// Zeroing takes no place, so the next record lies where it would without those entries.
TEST_F(LogDeviceTest, ARecordWhoseLastPieceIsTornIsNotContinued) {
  commit(0, 1, 2);
  rig.write(0, 0);
  write_sealed();
  commit(2, 3);
  rig.close();
  wipe(rig, device().peek(pieces()[0]).as<Piece>().position.place);
  damage_device(pieces()[1]);
  rig.open();
  EXPECT_EQ((std::vector{rig.read(0), rig.read(2)}), (std::vector{1U, 0U}));
}

TEST_F(LogDeviceTest, RecordsThatFollowedALongerFormOfTheLastOneStayDead) {
  const Pba first = rig.engine().log_end().place;
  commit(0, 1, 2);
  rig.write(0, 0);
  write_sealed();
  const Pba second = rig.engine().log_end().place;
  rig.write(2, 3);
  write_sealed();
  const Block follower = rig.store.peek(second);
  rig.close();
  wipe(rig, first);
  rig.open();
  rig.close();
  // As if the power had failed before the erasure reached the store.
  rig.store.damage(second, [&](Block& block) { block = follower; });
  rig.open();
  EXPECT_EQ((std::vector{rig.read(0), rig.read(2)}), (std::vector{1U, 0U}));
}

TEST_F(LogDeviceTest, MemoryThatTurnsUpAgainDoesNotVouchForAShorterRecord) {
  const uint64_t token = rig.image().lineage.now().token;
  commit(0, 1);
  rig.write(1, 2);
  rig.kill();
  SimAnnex without_memory;
  without_memory.log_device = rig.annex.log_device;
  OpenImage(rig.store, without_memory, rig.clock, begin_recovery(rig.store, "image"), with_device(), 99)
      .checkpointer.mend();
  rig.open();
  EXPECT_EQ(rig.read(1), 0U);
  EXPECT_NE(rig.image().lineage.now().token, token);
}

TEST_F(LogDeviceTest, AnOlderCopyOfTheStoreIsRefused) {
  const Pba first = rig.engine().log_end().place;
  for (uint32_t tag = 1; tag <= 2; ++tag) commit(0, tag);
  flush_store();
  rig.write(0, 3);
  rig.image().flush();
  rig.close();
  wipe(rig, first);
  try {
    rig.open();
    ADD_FAILURE() << "it opened";
  } catch (const Error& error) {
    EXPECT_TRUE(error.cause().ends_with("as an older copy would")) << error.what();
  }
  // Elsewhere, the original may still want the device.
  rig.annex.store = 2;
  rig.settings.accept_loss = true;
  EXPECT_EQ(error_of_opening(), ENOMEDIUM);
}

TEST_F(LogDeviceTest, AnotherImageGetsTheDeviceOnlyAfterACleanStop) {
  commit(0, 1);
  rig.close();
  Rig copy(small_geometry());
  copy.annex.store = 2;
  copy.annex.log_device = rig.annex.log_device;
  copy.settings = with_device();
  EXPECT_EQ(error_of([&] { copy.open(); }), EEXIST);

  rig.open();
  rig.image().lineage.close();
  copy.open();
  rig.settings = {};
  rig.open();
  EXPECT_EQ(rig.read(0), 1U);
}

TEST_F(LogDeviceTest, ACommandFindsTheDeviceAndFreesItUnlessItWorksOnACopy) {
  for (const uint64_t store : {1, 2}) {
    rig.settings = with_device();
    rig.open();
    commit(store, 1);
    rig.close();
    rig.annex.store = store;
    rig.settings = {.has_clients = false};
    rig.open();
    EXPECT_EQ(rig.read(store), 1U);
    EXPECT_EQ(claim() == 0, store == 1);
  }
}

TEST_F(LogDeviceTest, AfterAFailureOfTheDeviceTheStoreAloneHasEverything) {
  commit(0, 1);
  device().fail_after(0, true);
  commit(1, 2);
  EXPECT_FALSE(commits().failure.empty());
  rig.settings = {};
  Random random(1);
  rig.reopen_after_power_cut(random);
  EXPECT_EQ((std::vector{rig.read(0), rig.read(1)}), (std::vector{1U, 2U}));
}

// One client's commit succeeds, and another's fails before the first has looked at the device again.
TEST_F(LogDeviceTest, AFailedDeviceIsDroppedOnlyOnceTheStoreHasItsCommits) {
  rig.write(0, 1);
  rig.annex.before_log_change = [&] {
    const Lock lock = rig.lock();
    rig.core().log.committer.fail(Error(EIO, "failed"));
  };
  // The root is written first of all, so a crash at the next change shows what the root relies on.
  bool stored = true;
  rig.on_interleave = [&] { stored &= rig.core().log.durable() == rig.core().log.appended(); };
  rig.image().flush();
  EXPECT_TRUE(stored);
  EXPECT_FALSE(rig.image().lineage.names_log_device());
}

TEST_F(LogDeviceTest, AFullDeviceOrAStoreThatLagsMakesFlushesWaitForTheStore) {
  for (uint32_t tag = 1; commits().passed_on == 0; ++tag) commit(0, tag, 8);
  EXPECT_GE(commits().count, 40U);
  EXPECT_EQ(rig.core().log.durable(), rig.core().log.appended());

  commit(0, 1);
  rig.clock.advance(std::chrono::seconds(4));
  commit(0, 2);
  EXPECT_EQ(commits().lag, std::chrono::seconds(4));
  EXPECT_EQ(commits().passed_on, 1U);
  rig.clock.advance(std::chrono::seconds(1));
  commit(0, 3);
  EXPECT_EQ(commits().lag, Duration{});
  EXPECT_EQ(commits().passed_on, 2U);
}

TEST_F(LogDeviceTest, ARepairKeepsTheCommits) {
  fill(rig, 1);
  rig.checkpoint();
  commit(0, 2);
  rig.close();
  wipe(rig, read_header(rig.store, "image").root().tree.place);
  const std::shared_ptr<SimStore> kept = std::exchange(rig.annex.log_device, nullptr);
  EXPECT_EQ(error_of([&] { store_commits(rig.store, rig.annex, "image", false); }), ENOMEDIUM);
  rig.annex.log_device = kept;
  store_commits(rig.store, rig.annex, "image", false);
  repair(rig.store, "image", kMiB, ignore_progress, [](const RepairReport&) {});
  rig.settings = {};
  rig.open();
  EXPECT_EQ((std::vector{rig.read(0), rig.read(1)}), (std::vector{2U, 1U}));
}

TEST_F(LogDeviceTest, APowerCutWhileARepairStoresTheCommitsLosesNone) {
  constexpr uint32_t kCommitted = 150;  // More than one record.
  unsigned cuts = 0;
  for (uint64_t seed = 0; seed < 48; ++seed) {
    SCOPED_TRACE(seed);
    Rig crashed(small_geometry(2 * kMiB), with_device());
    fill(crashed, 1);
    crashed.checkpoint();
    for (uint32_t block = 0; block < kCommitted; block += 50) {
      crashed.write(block, 2, 50);
      crashed.image().flush();
    }
    crashed.write(kCommitted, 3);
    crashed.close();
    wipe(crashed, read_header(crashed.store, "image").root().tree.place);

    const auto mend = [&] {
      store_commits(crashed.store, crashed.annex, "image", false);
      repair(crashed.store, "image", kMiB, ignore_progress, [](const RepairReport&) {});
    };
    crashed.store.fail_after(seed % 12, true);
    cuts += error_of(mend) != 0 ? 1 : 0;
    Random random(seed);
    crashed.store.cut_power(random);
    mend();

    crashed.settings = {};
    crashed.open();
    for (uint32_t block = 0; block <= kCommitted; ++block) ASSERT_EQ(crashed.read(block), block < kCommitted ? 2U : 1U);
    EXPECT_TRUE(crashed.check().clean());
  }
  EXPECT_GE(cuts, 16U);
}

}  // namespace
}  // namespace logdisk

// What the simulator does not show of a replica: room, ownership, late heads, retention, healing and threads.
#include <gtest/gtest.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <future>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "disk/connection.h"
#include "disk/disk.h"
#include "disk/image.h"
#include "disk/open_image.h"
#include "disk/replicator.h"
#include "disk/restorer.h"
#include "disk/settings.h"
#include "engine/base/at_exit.h"
#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/format/geometry.h"
#include "engine/store/annex.h"
#include "recovery/create.h"
#include "recovery/roll_forward.h"
#include "replica/archive.h"
#include "replica/bucket.h"
#include "replica/edition_reader.h"
#include "replica/head.h"
#include "replica/names.h"
#include "replica/publisher.h"
#include "testing/expect.h"
#include "testing/ledger.h"
#include "testing/random.h"
#include "testing/rig.h"
#include "testing/sim_annex.h"
#include "testing/sim_service.h"
#include "testing/sim_store.h"

namespace logdisk {
namespace {

using namespace std::chrono_literals;

class Replica : public testing::Test {
 protected:
  void open(const Geometry& geometry) {
    rig.emplace(geometry, Settings{.replica = {.source = service.source(), .limits = {.window_blocks = 64}}});
  }
  bool send(const std::function<void()>& meanwhile = [] {}) {
    return rig->replicator()->send([&](uint64_t /*bytes*/) { meanwhile(); });
  }

  // The service goes down after so many requests, and is back on return.
  int error_of_sending_until_outage(uint32_t requests) {
    service.before_request = [this, left = requests]() mutable { service.is_down |= left-- == 0; };
    const int error = error_of([&] { send(); });
    service.before_request = nullptr;
    service.is_down = false;
    return error;
  }

  replica::Head head() { return replica::Archive(service.steady_source(), rig->clock).require_newest_head(); }

  std::vector<uint32_t> sent_tags(VolumeId volume = kMainDisk) {
    replica::Archive archive(service.steady_source(), rig->clock);
    const replica::Head newest = archive.require_newest_head();
    const std::vector<replica::Stop> stops = newest.stops_at(newest.instants.back().time);
    const replica::Stop& stop = *std::ranges::find(stops, newest.line_of(volume)->id, &replica::Stop::line);
    std::vector<Block> blocks(stop.size.blocks);
    replica::EditionReader(archive, newest, stop.edition, replica::IndexReader::Pace::kScan).read({}, blocks);
    std::vector<uint32_t> tags;
    tags.reserve(blocks.size());
    for (Block& block : blocks) tags.push_back(block.as<uint32_t>());
    return tags;
  }

  std::unique_ptr<SimStore> copy_store() {
    rig->checkpoint();
    auto copy = std::make_unique<SimStore>(rig->store.size());
    for (Pba place; byte_offset(place) < copy->size(); ++place)
      copy->damage(place, [&](Block& block) { block = rig->store.peek(place); });
    return copy;
  }

  int error_of_serving(SimStore& copy) {
    Annex annex;
    OpenImage image(copy, annex, rig->clock, begin_recovery(copy, "copy"), {}, 1);
    return error_of([&] { Replicator(image, rig->settings.replica).probe(); });
  }

  SimService service;
  std::optional<Rig> rig;
};

TEST_F(Replica, AFullStoreTakesAsMuchWithAPinAsWithout) {
  const Geometry geometry{4096, kMinSegmentBlocks, 128};
  const auto fill_up = [](Rig& each) {
    uint64_t block = 0;
    while (error_of([&] { each.write(block, 2); }) == 0) ++block;
    return block;
  };
  Rig plain(geometry);
  plain.write(0, 1, 500);
  open(geometry);
  rig->write(0, 1, 500);
  uint64_t held = 0;
  EXPECT_FALSE(send([&] { held = held != 0 ? held : fill_up(*rig); }));
  EXPECT_EQ(held, fill_up(plain));
  EXPECT_TRUE(send());
  EXPECT_EQ(sent_tags(), tags_of(*rig));
}

TEST_F(Replica, APinCountsAgainstNoQuota) {
  open(small_geometry());
  const VolumeId volume = rig->create_volume({.name = "a", .size = {kMiB}, .quota_bytes = 100 * kBlockBytes});
  rig->write(0, 1, 100, volume);
  EXPECT_FALSE(send([&] { rig->write(0, 2, 50, volume); }));
  EXPECT_TRUE(send());
  EXPECT_EQ(sent_tags(volume), tags_of(*rig, volume));
}

TEST_F(Replica, AnOutageKeepsNothingInTheStore) {
  open(small_geometry());
  fill(*rig, 1);
  EXPECT_EQ(error_of([&] { send([&] { service.is_down = true; }); }), replica::kPassingError);
  churn(*rig, 500, 2);
  rig->settle();
  EXPECT_EQ(rig->engine().space().pinned_blocks(), 0U);
  EXPECT_TRUE(rig->engine().points().all().empty());
}

TEST_F(Replica, AnInterruptedUploadGoesOnWhereItStopped) {
  open(small_geometry(32 * kMiB));
  fill(*rig, 1);
  int windows = 0;
  EXPECT_EQ(error_of([&] { send([&] { service.is_down = ++windows > 24; }); }), replica::kPassingError);
  service.is_down = false;
  rig->open();
  ASSERT_TRUE(send());
  EXPECT_LT(rig->replicator()->status().sent_bytes, service.bytes() / 2);
  EXPECT_EQ(sent_tags(), tags_of(*rig));
}

TEST_F(Replica, WhatIsOverwrittenDuringAnOutageIsSentOnlyOnce) {
  open(small_geometry(32 * kMiB));
  fill(*rig, 1);
  int windows_of_disk = 0;
  ASSERT_TRUE(send([&] { ++windows_of_disk; }));
  const uint64_t bytes_of_disk = service.bytes();
  fill(*rig, 2);
  int windows = 0;
  EXPECT_EQ(error_of([&] { send([&] { service.is_down = ++windows > windows_of_disk / 3; }); }),
            replica::kPassingError);
  service.is_down = false;
  ASSERT_TRUE(head().line_of(kMainDisk)->sending);
  fill(*rig, 3);
  rig->open();
  ASSERT_TRUE(send());
  EXPECT_LT(rig->replicator()->status().sent_bytes, bytes_of_disk * 5 / 4);
  EXPECT_EQ(sent_tags(), tags_of(*rig));
}

// Without a pin the live map is read, where such a block looks as old as the clone.
TEST_F(Replica, ATrimOverAnOriginsBlockIsSentAlsoWithoutAPin) {
  open(small_geometry());
  rig->write(0, 1, 10, rig->create_volume("origin", 10));
  const VolumeId clone = rig->clone("clone", "origin");
  ASSERT_TRUE(send());
  rig->write(0, 2);  // The main disk is sent first, and the pin goes meanwhile.
  rig->write(3, 0, 1, clone);
  int pins_dropped = 0;
  ASSERT_TRUE(send([&] {
    Lock lock = rig->lock();
    pins_dropped += rig->image().pins.give_way(lock, clone) ? 1 : 0;
  }));
  EXPECT_EQ(pins_dropped, 1);
  EXPECT_EQ(sent_tags(clone), (std::vector<uint32_t>{1, 1, 1, 0, 1, 1, 1, 1, 1, 1}));
}

TEST_F(Replica, ACopyFromTheMiddleOfAnUploadIsRefused) {
  open(small_geometry());
  fill(*rig, 1);
  std::unique_ptr<SimStore> copy;
  ASSERT_TRUE(send([&] { copy = copy_store(); }));
  EXPECT_EQ(error_of_serving(*copy), replica::kNotOurs);
}

TEST_F(Replica, AnEarlierCopyIsRefusedWhereverAnOutageCutsTheClaimShort) {
  open(small_geometry());
  ASSERT_TRUE(send());
  for (uint32_t requests = 0;; ++requests) {
    const std::unique_ptr<SimStore> copy = copy_store();
    rig->open();
    const int error = error_of_sending_until_outage(requests);
    ASSERT_TRUE(send());
    ASSERT_EQ(error_of_serving(*copy), replica::kNotOurs) << "with an outage after " << requests << " requests";
    if (error == 0) break;
  }
}

// The next claim removes the packs that the stalled head names, so that head must not replace the claim's.
TEST_F(Replica, AHeadThatArrivesLateSpoilsNothingWhereverTheNextUploadStops) {
  open(small_geometry());
  ASSERT_TRUE(send());
  for (uint32_t requests = 0;; ++requests) {
    SCOPED_TRACE(testing::Message() << "with an outage after " << requests << " requests");
    const std::vector<uint32_t> before = tags_of(*rig);
    rig->write(0, 1 + requests);
    service.before_put = [this](const std::string& name, replica::ByteSpan /*bytes*/) {
      service.is_stalled = name.starts_with(replica::kHeads);
    };
    ASSERT_EQ(error_of([&] { send(); }), replica::kPassingError);
    service.before_put = nullptr;
    service.is_stalled = false;

    const int error = error_of_sending_until_outage(requests);
    service.deliver_stalled();
    const std::vector<uint32_t> sent = sent_tags();
    ASSERT_TRUE(sent == before || sent == tags_of(*rig));
    ASSERT_TRUE(send());
    ASSERT_EQ(sent_tags(), tags_of(*rig));
    if (error == 0) break;
  }
}

TEST_F(Replica, UploadsGoOnAlthoughOldHeadsCannotBeRemoved) {
  open(small_geometry());
  rig->settings.replica.limits.heads_per_sweep = 2;
  rig->open();
  service.refuses_removals = true;
  for (uint32_t tag = 1; tag <= 6; ++tag) {
    rig->write(0, tag);
    EXPECT_TRUE(send());
  }
  EXPECT_EQ(rig->replicator()->status().errors, 0U);
  EXPECT_EQ(sent_tags(), tags_of(*rig));
}

TEST_F(Replica, ACollectionThatIsCutShortIsMadeAgain) {
  for (const bool restarts : {false, true}) {
    rig.reset();
    service.objects.clear();
    open(small_geometry());
    rig->settings.replica.keep = {};
    rig->settings.replica.limits.least_doubt_bytes = 0;
    rig->open();
    for (uint32_t tag = 1; tag <= 3; ++tag) {
      rig->write(0, tag);
      ASSERT_TRUE(send());
    }
    const std::string dead = replica::object_name(replica::kPacks, head().last_pack().value - 1);
    service.refuses_removals = true;
    while (rig->replicator()->collect()) continue;
    service.refuses_removals = false;
    ASSERT_TRUE(send());
    EXPECT_FALSE(rig->replicator()->wants_collecting());
    EXPECT_TRUE(service.objects.contains(dead));

    restarts ? rig->open() : rig->clock.advance(10min);
    ASSERT_TRUE(send());
    while (rig->replicator()->collect()) continue;
    EXPECT_FALSE(service.objects.contains(dead));
    rig->open();
    ASSERT_TRUE(send());
    EXPECT_FALSE(rig->replicator()->wants_collecting());
  }
}

TEST_F(Replica, OldPointsThinOutAndExpire) {
  open(small_geometry());
  rig->settings.replica.keep = 48h;
  rig->open();
  for (uint32_t tag = 1; tag <= 600; ++tag) {
    rig->write(0, tag);
    rig->clock.advance(10min);
    ASSERT_TRUE(send());
    while (rig->replicator()->collect()) continue;
  }
  const std::vector<replica::Instant> instants = head().instants;
  const auto age = [&](size_t i) { return rig->clock.wall() - replica::as_time(instants[i].time); };
  EXPECT_GE(age(0), 48h);
  EXPECT_LT(age(1), 48h);
  for (size_t i = 1; i < instants.size(); ++i) EXPECT_LE(age(i - 1) - age(i), std::max<Duration>(10min, age(i) / 16));
  EXPECT_LT(instants.size(), 110U);
  EXPECT_LT(head().runs.size(), 12U);
}

TEST_F(Replica, HealingNeverGivesAnotherVersion) {
  open(small_geometry());
  rig->settings.history = 1h;
  rig->open();
  rig->write(0, 1);
  rig->settle();
  const Epoch past = rig->engine().points().all().back().epoch;
  rig->write(0, 2);
  ASSERT_TRUE(send());
  rig->write(1, 3);
  rig->checkpoint();
  flip_bit(*rig, rig->place_of(0, past));
  flip_bit(*rig, rig->place_of(1));
  rig->open();
  EXPECT_EQ(error_of([&] { rig->read(0, past); }), EIO);
  EXPECT_EQ(error_of([&] { rig->read(1); }), EIO);
}

TEST_F(Replica, ABlockIsHealedAsSoonAsItHasBeenSent) {
  open(small_geometry());
  for (uint32_t block = 0; block < 3; ++block) {
    rig->write(block, block + 1);
    ASSERT_TRUE(send());
    rig->checkpoint();
    flip_bit(*rig, rig->place_of(block));
    EXPECT_EQ(rig->read(block), block + 1);
  }
  EXPECT_EQ(rig->core().counters.healed_blocks, 3U);
}

TEST_F(Replica, ACloneThatWasNotSentIsHealedFromItsOrigin) {
  open(small_geometry());
  rig->write(0, 1, 3);
  rig->snapshot("old");
  ASSERT_TRUE(send());
  rig->write(1, 2);
  const VolumeId child = rig->clone("child", "old");
  rig->snapshot("fork", child);
  const VolumeId grandchild = rig->clone("grandchild", "child@fork");
  rig->checkpoint();
  for (const uint64_t block : {0, 1, 2}) flip_bit(*rig, rig->place_of(block, child));
  EXPECT_EQ(rig->read(0, child), 1U);
  EXPECT_EQ(rig->read(1, child), 1U);
  EXPECT_EQ(rig->read(2, grandchild), 1U);
  EXPECT_EQ(rig->core().counters.healed_blocks, 3U);
  EXPECT_TRUE(rig->check().clean());
}

TEST_F(Replica, ACrashWhileHealingLeavesTheBlockToBeHealedAgain) {
  open(small_geometry());
  fill(*rig, 1);
  ASSERT_TRUE(send());
  rig->checkpoint();
  Random random(1);
  for (uint64_t block = 0; block < 8; ++block) {
    flip_bit(*rig, rig->place_of(block));
    rig->store.fail_after(0, true);
    EXPECT_EQ(rig->read(block), 1U);
    EXPECT_TRUE(rig->store.has_failed());
    rig->reopen_after_power_cut(random);
    EXPECT_EQ(rig->read(block), 1U);
  }
  EXPECT_TRUE(rig->check().clean());
}

TEST_F(Replica, ARestoreThatIsCutShortLeavesNoImage) {
  open(small_geometry());
  fill(*rig, 1);
  ASSERT_TRUE(send());
  Restorer restorer(service.steady_source(), rig->clock, {}, "a test");
  SimStore store(restorer.geometry().store_bytes());
  Annex annex;
  const Progress cancel = [](uint64_t /*done*/, uint64_t /*total*/) { throw Error(ECANCELED, "cancelled"); };
  EXPECT_EQ(error_of([&] { restorer.run(store, annex, cancel); }), ECANCELED);
  EXPECT_NE(error_of([&] { begin_recovery(store, "half"); }), 0);
}

TEST_F(Replica, AHoldThatOutlastsItsLazyRestoreCanStillBeRemoved) {
  open(small_geometry());
  rig->write(0, 1);
  ASSERT_TRUE(send());
  SimStore store(rig->store.size());
  SimAnnex annex;
  Restorer(service.steady_source(), rig->clock, {.lazy = true}, "a test").run(store, annex, ignore_progress);
  const auto open_copy = [&] {
    return OpenImage(store, annex, rig->clock, begin_recovery(store, "copy"),
                     {.replica = {{.bucket = service.steady_source().bucket}}}, 1);
  };
  const auto holds = [&] {
    return replica::Archive(service.steady_source(), rig->clock).link.list(replica::kHolds).size();
  };
  {
    OpenImage stopped = open_copy();
    stopped.activate();
    while (stopped.engine.flatten_some()) continue;
    stopped.checkpointer.run_if_changed();
  }
  EXPECT_EQ(holds(), 1U);
  open_copy().release_base();
  EXPECT_EQ(holds(), 0U);
  EXPECT_EQ(open_copy().restored_from, nullptr);
}

TEST(ReplicaThreads, UploadsCollectionAndALazyRestoreRunBesideClients) {
  silence_log();
  std::string folder = testing::TempDir() + "replica-XXXXXX";
  ASSERT_NE(mkdtemp(folder.data()), nullptr);
  const AtExit tidy([&] { std::filesystem::remove_all(folder); });
  const replica::Source source{folder + "/replica"};
  const auto start = [](std::unique_ptr<SimStore> store, const Settings& settings) {
    auto disk = std::make_unique<Disk>(LockedImage(std::move(store), "image"), settings);
    disk->start();
    return disk;
  };
  const Geometry geometry = small_geometry(Ledger::kSectors * kSectorBytes);
  auto store = std::make_unique<SimStore>(geometry.store_bytes());
  format_store(*store, geometry, 1);
  const auto disk =
      start(std::move(store),
            {.replica = {.source = source, .interval = 5ms, .keep = {}, .limits = {.least_doubt_bytes = 0}}});

  Ledger ledger;
  Connection writer(*disk, "", false);
  for (uint64_t first = 0; first < Ledger::kSectors; first += 2048) ledger.write(writer, first, 2048);
  auto writing = std::async(std::launch::async, [&] {
    Random random(1);
    for (int i = 0; i < 3000; ++i) ledger.write(writer, random.below(Ledger::kSectors - 16), 16);
  });
  while (writing.wait_for(1ms) != std::future_status::ready) {
    disk->sync_replica(ignore_progress);
    EXPECT_GT(disk->status().replica->points, 0U);
  }
  writing.get();
  disk->sync_replica(ignore_progress);

  Clock clock;
  Annex annex;
  Restorer restorer(source, clock, {.lazy = true}, "a test");
  store = std::make_unique<SimStore>(restorer.geometry().store_bytes());
  restorer.run(*store, annex, ignore_progress);
  const auto restored = start(std::move(store), {.base = source.location});
  Connection reader(*restored, "", true);
  EXPECT_EQ(ledger.scan(reader), ledger.ended(0, Ledger::kSectors));
}

}  // namespace

}  // namespace logdisk

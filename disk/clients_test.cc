// Export names, claims, and cutting connections off, with the disk's real threads.
#include "disk/clients.h"

#include <fmt/core.h>
#include <gtest/gtest.h>

#include <atomic>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <future>
#include <memory>
#include <string>
#include <string_view>
#include <thread>
#include <utility>
#include <vector>

#include "disk/connection.h"
#include "disk/disk.h"
#include "disk/image.h"
#include "disk/peer.h"
#include "disk/reports.h"
#include "disk/settings.h"
#include "engine/base/clock.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "recovery/create.h"
#include "testing/expect.h"
#include "testing/rig.h"
#include "testing/sim_store.h"

namespace logdisk {
namespace {

class DiskClients : public ::testing::Test {
 public:
  DiskClients() {
    silence_log();
    auto store = std::make_unique<SimStore>(small_geometry().store_bytes());
    format_store(*store, small_geometry(), 1);
    store->on_read = [this] {
      if (!hold_next_read.exchange(false)) return;
      read_is_held.set_value();
      read_may_go_on.get_future().wait();
    };
    disk = std::make_unique<Disk>(LockedImage(std::move(store), "image"), Settings{});
    disk->start();
    bare = disk->resumable_name();
  }

  std::string name(std::string_view verb, uint64_t seat, uint64_t attachment) const {
    return fmt::format("{}/{}/{:016x}/{:016x}/host{}", bare, verb, seat, attachment, seat);
  }
  std::unique_ptr<Connection> open(const std::string& text, Peer peer = {}) const {
    return std::make_unique<Connection>(*disk, text, false, std::move(peer));
  }
  int refusal(const std::string& text, const Peer& peer = {}) const {
    return error_of([&] { open(text, peer); });
  }
  std::string why(const std::string& text) const { return open("@why" + text)->verdict(); }

  static int put(Connection& connection, uint8_t value, size_t bytes = kBlockBytes) {
    return error_of([&] { connection.write(0, std::vector(bytes, std::byte{value}), true); });
  }
  uint8_t first_byte() const {
    std::byte found{};
    open("")->read(0, {&found, 1});
    return static_cast<uint8_t>(found);
  }

  // Runs `displace` while a write of `old` is under way, and requires it to wait for that write.
  template <class Displace>
  void displace_during_write(const std::string& old_name, Displace displace) {
    std::promise<void> hung_up;
    const auto old = open(old_name, {.hang_up = [&] { hung_up.set_value(); }});
    ASSERT_EQ(put(*old, 1), 0);
    // A write to part of a block reads the rest first.
    hold_next_read = true;
    auto writing = std::async(std::launch::async, [&] { return put(*old, 2, 512); });
    read_is_held.get_future().wait();
    auto displacing = std::async(std::launch::async, displace);
    hung_up.get_future().wait();
    EXPECT_EQ(displacing.wait_for(std::chrono::milliseconds(50)), std::future_status::timeout);
    EXPECT_EQ(put(*old, 9), ECONNABORTED);
    read_may_go_on.set_value();
    displacing.get();
    EXPECT_EQ(writing.get(), 0);
    EXPECT_EQ(put(*old, 9), ECONNABORTED);
    EXPECT_EQ(first_byte(), 3);
  }

  std::atomic<bool> hold_next_read = false;
  std::promise<void> read_is_held;
  std::promise<void> read_may_go_on;
  std::unique_ptr<Disk> disk;
  std::string bare;
};

TEST_F(DiskClients, AReconnectionWaitsForItsSeatsRunningWrite) {
  displace_during_write(name("claim", 1, 1), [&] { put(*open(name("resume", 1, 1)), 3); });
}

TEST_F(DiskClients, AFirstChangeWaitsForAnOlderBareConnectionsRunningWrite) {
  displace_during_write(bare, [&] { put(*open(bare), 3); });
}

TEST_F(DiskClients, ATakeoverWaitsForAnyRunningWrite) {
  displace_during_write("", [&] { put(*open(name("takeover", 2, 2)), 3); });
}

TEST_F(DiskClients, AnEvictionWaitsForTheRunningWrite) {
  displace_during_write("", [&] {
    disk->evict(std::to_string(disk->clients().connections.front().id));
    put(*open(""), 3);
  });
}

TEST_F(DiskClients, ConnectionsThatCutEachOtherAllFinishAndTheNewestWins) {
  for (int round = 0; round < 50; ++round) {
    std::vector<std::unique_ptr<Connection>> connections(4);
    for (auto& connection : connections) connection = open(bare);
    {
      // Two threads on each, as under nbdkit's parallel model.
      std::vector<std::jthread> threads;
      threads.reserve(8);
      for (uint8_t i = 0; i < 8; ++i) {
        threads.emplace_back([&, i] {
          for (int step = 0; step < 3; ++step) put(*connections[i / 2], i / 2);
        });
      }
    }
    ASSERT_EQ(first_byte(), 3);
    ASSERT_EQ(disk->clients().connections.size(), 1U);
  }
}

TEST_F(DiskClients, OfRivalTakeoversOneWins) {
  std::vector<std::future<int>> rivals;
  for (uint64_t seat = 1; seat <= 4; ++seat) {
    rivals.push_back(std::async(std::launch::async, [this, seat] { return refusal(name("takeover", seat, seat)); }));
  }
  int winners = 0;
  for (auto& rival : rivals) winners += rival.get() == 0 ? 1 : 0;
  EXPECT_EQ(winners, 1);
}

TEST_F(DiskClients, ALookAtTheBareNameCutsNobodyAndAnOlderWriterCutsNoNewerOne) {
  const auto older = open(bare);
  const auto newer = open(bare);
  newer->flush();
  EXPECT_EQ(put(*older, 1), 0);
  EXPECT_EQ(put(*newer, 2), 0);
  EXPECT_EQ(put(*older, 3), ECONNABORTED);
}

TEST_F(DiskClients, ACutConnectionBlocksNeitherDeletionNorRollback) {
  disk->create_snapshot("a", {});
  disk->create_snapshot("b", {});
  const auto reader = open("b");
  const auto writer = open("");
  for (const ClientInfo& client : disk->clients().connections) disk->evict(std::to_string(client.id));
  disk->delete_snapshot("b");
  disk->roll_back("a", ignore_progress);
  EXPECT_EQ(error_of([&] { reader->extents(0, 1, 1); }), ECONNABORTED);
  EXPECT_EQ(refusal(bare), ESTALE);
}

TEST_F(DiskClients, AClaimOutlastsItsConnectionAndOnlyItsSeatGetsItBack) {
  open(name("claim", 1, 1));
  EXPECT_EQ(refusal(name("claim", 2, 2)), EBUSY);
  EXPECT_EQ(refusal(name("resume", 2, 2)), EPERM);
  EXPECT_EQ(refusal(name("release", 2, 2)), 0);
  const auto rebooted = open(name("claim", 1, 3));
  EXPECT_EQ(refusal(name("resume", 1, 1)), EPERM);
  EXPECT_EQ(put(*rebooted, 1), 0) << "a refused connection must cut nobody off";
  open(name("release", 1, 1));
  EXPECT_EQ(refusal(name("claim", 2, 2)), EBUSY);
  open(name("release", 1, 3));
  EXPECT_EQ(refusal(name("claim", 2, 2)), 0);
}

TEST_F(DiskClients, AClaimIsRefusedForAWriterElsewhere) {
  const Peer here{"192.0.2.1", true};
  const Peer there{"192.0.2.2", true};
  struct Case {
    std::string name;
    Peer peer;
    int error;
  };
  for (const Case& writer :
       {Case{"", there, EBUSY}, Case{"", {"process 1"}, EBUSY}, Case{"", here, 0}, Case{bare, here, EBUSY},
        Case{name("attach", 2, 2), here, EBUSY}, Case{name("attach", 1, 2), there, 0}}) {
    const auto other = open(writer.name, writer.peer);
    EXPECT_EQ(open("@why" + name("claim", 1, 1), here)->verdict(), "accepted");
    put(*other, 1);
    EXPECT_EQ(refusal(name("claim", 1, 1), here), writer.error) << writer.name << " from " << writer.peer.address;
    open(name("release", 1, 1));
  }
}

TEST_F(DiskClients, ATakeoverWhoseAnswerWasLostCanBeRepeated) {
  const std::string renewed = open(name("takeover", 1, 1))->resumable_name();
  EXPECT_NE(renewed, bare);
  EXPECT_EQ(open(name("takeover", 1, 1))->resumable_name(), renewed);
  EXPECT_EQ(refusal(name("takeover", 1, 2)), ESTALE);
}

TEST_F(DiskClients, AHandshakeThatWasOvertakenDoesNotDisplaceItsSuccessor) {
  const auto successor = open(name("claim", 1, 2), {.accepted = Duration(2)});
  EXPECT_EQ(refusal(name("claim", 1, 1), {.accepted = Duration(1)}), EAGAIN);
  EXPECT_EQ(put(*successor, 1), 0);
}

TEST_F(DiskClients, AskingWhyChangesNothing) {
  const auto holder = open(name("claim", 1, 1));
  const uint64_t arrivals = disk->arrivals();
  for (const char* verb : {"attach", "claim", "takeover", "resume", "release"}) {
    EXPECT_EQ(why(name(verb, 1, 1)), "accepted");
  }
  EXPECT_EQ(why(name("takeover", 2, 2)), "accepted");
  EXPECT_EQ(put(*holder, 1), 0);
  EXPECT_EQ(disk->arrivals(), arrivals);
  EXPECT_EQ(disk->resumable_name(), bare);
  EXPECT_EQ(disk->status().holder.value().host, "host1");
}

TEST_F(DiskClients, APointsNameIsNotInheritedByItsNamesake) {
  disk->create_snapshot("a", {});
  const std::string exact = open("a")->resumable_name();
  EXPECT_EQ(open(exact)->point_id(), open("a")->point_id());
  std::string other = exact;
  other.back() = other.back() == '0' ? '1' : '0';
  EXPECT_EQ(refusal(other), ENOENT);
  disk->delete_snapshot("a");
  disk->create_snapshot("a", {});
  EXPECT_EQ(refusal(exact), ENOENT);
}

}  // namespace
}  // namespace logdisk

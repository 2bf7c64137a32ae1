// Races in which a block comes back to its old place with its old checksum, and other contents.
#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <set>
#include <span>
#include <stdexcept>
#include <utility>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/demand.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/tables/block_map.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/recent_changes.h"
#include "testing/rig.h"
#include "testing/seams.h"

namespace logdisk {
namespace {

// Rewrites block 0 until it lies at `place` again, on the store. Returns its tag.
uint32_t bring_back(Rig& rig, Pba place) {
  for (uint32_t tag = 2; tag < 100'000; ++tag) {
    rig.write(0, tag);
    rig.engine().flush();
    if (rig.place_of(0) == place) return tag;
    if (tag % 16 == 0) rig.checkpoint();
  }
  throw std::logic_error("the block never came back");
}

class Identity : public testing::Test {
 protected:
  Identity() {
    rig.write(0, 1);
    rig.engine().flush();
    // The first segments were opened by formatting, and the log does not return to their very first place.
    for (int i = 0; i < 200; ++i) {
      rig.write(0, 1);
      rig.engine().flush();
      if (i % 16 == 0) rig.checkpoint();
    }
  }

  // Runs `race` once, after the next read of the store has got its data.
  void after_next_read(const std::function<void()>& race) {
    rig.store.on_read = [race, calls = 0]() mutable {
      if (++calls == 2) race();
    };
  }

  const ConstantChecksums constant;
  Rig rig{Geometry{64, kMinSegmentBlocks, 32}};
};

TEST_F(Identity, AReadDoesNotLeaveTheOldBlockInTheCache) {
  uint32_t tag = 0;
  after_next_read([&] { tag = bring_back(rig, rig.place_of(0)); });
  rig.read(0);
  EXPECT_EQ(rig.read(0), tag);
}

TEST_F(Identity, APartialWriteDoesNotMergeWithTheOldBlock) {
  Block expected;
  bool raced = false;
  const Pba place = rig.place_of(0);
  rig.read(0);
  // The block comes from the cache, so the race must run while the writer waits for room.
  rig.around_make_room = [&](Shortage /*shortage*/, const std::function<void()>& make_room) {
    make_room();
    if (std::exchange(raced, true)) return;
    rig.core().mutex.unlock();
    bring_back(rig, place);
    expected = rig.store.peek(place);
    rig.core().mutex.lock();
  };
  while (!rig.core().schedule.overdue() && rig.engine().shortage({.log_blocks = 1}) == Shortage::kNone) {
    rig.write(1, 1);
    rig.engine().flush();
  }
  const std::array<std::byte, 512> sector{};
  rig.engine().write(0, sector);
  ASSERT_TRUE(raced);
  std::ranges::copy(sector, expected.bytes.begin());
  Block found;
  rig.engine().read(kLive, 0, found.bytes);
  EXPECT_EQ(found.bytes, expected.bytes);
}

TEST_F(Identity, APageThatCameBackDuringItsReadIsReadAgain) {
  rig.checkpoint();
  rig.settings.cache_bytes = 0;
  rig.open();
  const NodeId page{BlockMap::page_for(Lba{})};
  const Pba place = rig.tables().pages.pointer_of(page).place;
  after_next_read([&] {
    for (const uint32_t tag : {2, 3}) {
      rig.write(0, tag);
      rig.checkpoint();
    }
    ASSERT_EQ(rig.tables().pages.pointer_of(page).place, place);
  });
  EXPECT_EQ(rig.read(0), 3U);
}

TEST(Checksums, ABlockThatEndsInItsCrcHasAChecksumOfItsOwnAtEachAddress) {
  std::set<Checksum> checksums;
  std::set<uint32_t> crcs;
  for (uint64_t number = 0; number < 100; ++number) {
    Block block{};
    block.as<uint64_t>() = number / 4;
    block.as<PageOf<uint32_t>>().back() = crc32c(std::span(block.bytes).first(kBlockBytes - 4));
    crcs.insert(crc32c(block.bytes));
    const Checksum checksum = data_checksum(number % 2 << 40, {number / 2 % 2}, block.data());
    EXPECT_EQ(Mapping::of({kPlaceMask}, checksum, {}, true).checksum(), checksum);
    EXPECT_EQ(Entry::of_block(EntryKind::kWrite, {}, {kPlaceMask}, checksum).checksum(), checksum);
    checksums.insert(checksum);
  }
  EXPECT_EQ(crcs.size(), 1U);
  EXPECT_EQ(checksums.size(), 100U);
}

TEST(RecentChanges, WhatIsTooLongAgoCountsAsChanged) {
  RecentChanges changes;
  const Moment start = changes.now();
  for (uint64_t i = 0; i < RecentChanges::kRemembered; ++i) changes.note({i % 2 == 0 ? 5U : 9U});
  EXPECT_TRUE(changes.since(start).contains({5}));
  EXPECT_FALSE(changes.since(start, {6}, {9}).any());
  changes.note({5});
  EXPECT_TRUE(changes.since(start, {6}, {9}).any());
  EXPECT_FALSE(changes.since(changes.now() - 1).contains({9}));
}

}  // namespace
}  // namespace logdisk

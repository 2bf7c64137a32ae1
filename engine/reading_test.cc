// How many I/Os reads take.
#include <gtest/gtest.h>

#include <chrono>
#include <cstdint>
#include <deque>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/headway.h"
#include "engine/base/types.h"
#include "engine/early_reads.h"
#include "engine/format/geometry.h"
#include "engine/store/bridging.h"
#include "engine/store/scattered_read.h"
#include "engine/store/store.h"
#include "engine/tables/block_map.h"
#include "testing/expect.h"
#include "testing/rig.h"
#include "testing/sim_store.h"

namespace logdisk {
namespace {

using namespace std::chrono_literals;

// The lengths, in blocks, of the I/Os that read these places.
std::vector<uint64_t> operations_for(const std::vector<uint64_t>& places, Bridging bridging) {
  SimStore store(kMiB);
  std::vector<uint64_t> lengths;
  uint64_t end = UINT64_MAX;
  store.read_fails = [&](const Transfer& transfer) {
    if (std::exchange(end, transfer.offset + transfer.bytes) != transfer.offset) lengths.push_back(0);
    lengths.back() += transfer.bytes / kBlockBytes;
    return false;
  };
  std::vector<Block> memory(places.size());
  std::vector<Destination> blocks;
  blocks.reserve(places.size());
  for (const uint64_t place : places) blocks.emplace_back(Pba{place}, &memory[blocks.size()]);
  EXPECT_TRUE(read_scattered(store, blocks, bridging));
  return lengths;
}

TEST(Bridging, TakesTheShortestGapsUntilTheMeanIsReached) {
  using Lengths = std::vector<uint64_t>;
  EXPECT_EQ(operations_for({100, 10, 15, 17, 18, 18}, {1}), (Lengths{1, 4, 1, 1}));
  EXPECT_EQ(operations_for({100, 10, 15, 17, 18}, {32}), (Lengths{9, 1}));
  EXPECT_EQ(operations_for({100, 10, 15, 17, 18}, {32, 2}), (Lengths{1, 4, 1}));
}

// The share of 4 GiB that is read with even bridging, if a mebibyte takes these times.
double share_read_evenly(Duration evenly, Duration freely) {
  BridgingTrial trial;
  Duration now{};
  uint64_t even_reads = 0;
  for (int read = 0; read < 4096; ++read) {
    const bool even = trial.next(kMiB / kBlockBytes, now).mean_blocks == kBridgeEvenly.mean_blocks;
    now += even ? evenly : freely;
    even_reads += even ? 1 : 0;
  }
  return ratio(even_reads, 4096);
}

TEST(Bridging, ALongReadTakesTheWayThatSuitsTheVolume) {
  EXPECT_GT(share_read_evenly(9ms, 10ms), 0.95);
  EXPECT_LT(share_read_evenly(9ms, 3ms), 0.05);
}

// A disk with one block in each of 200 map pages, just opened.
class ColdMap : public testing::Test {
 protected:
  static constexpr uint64_t kPages = 200;

  void open_with(uint64_t cache_bytes) {
    for (uint64_t page = 0; page < kPages; ++page) rig.write(page * kMappingsPerPage, 1);
    rig.checkpoint();
    second_last_page = rig.tables().pages.pointer_of({BlockMap::page_for(Lba{(kPages - 2) * kMappingsPerPage})}).place;
    rig.settings.cache_bytes = cache_bytes;
    rig.open();
    rig.store.on_read = [this] { ++calls_; };
  }
  uint64_t batches_to_look_up(uint64_t pages) {
    calls_ = 0;
    for (uint64_t page = 0; page < pages; ++page) rig.engine().mappings(kLive, {page * kMappingsPerPage}, 1);
    return calls_ / 2;
  }

  Rig rig{plan_geometry({.disk_bytes = kPages * kMiB, .store_bytes = 16 * kMiB, .segment_bytes = kMinSegmentBytes})};
  Pba second_last_page;

 private:
  uint64_t calls_ = 0;
};

TEST_F(ColdMap, IsLoadedInAFewBatchesIfItFits) {
  open_with(8 * kMiB);
  EXPECT_LE(batches_to_look_up(kPages), 8U);
}

TEST_F(ColdMap, IsLoadedInAFewIosAlthoughHalfOfItsPagesHaveChangedPlaces) {
  open_with(8 * kMiB);
  for (uint64_t page = 0; page < kPages; page += 2) rig.write(page * kMappingsPerPage, 2);
  rig.checkpoint();
  rig.open();
  uint64_t ios = 0;
  uint64_t end = 0;
  rig.store.read_fails = [&](const Transfer& part) {
    ios += std::exchange(end, part.offset + part.bytes) != part.offset ? 1 : 0;
    return false;
  };
  batches_to_look_up(kPages);
  EXPECT_LE(ios, 20U);
}

TEST_F(ColdMap, IsLoadedPageByPageIfItDoesNotFit) {
  open_with(kMiB);
  EXPECT_GE(batches_to_look_up(kPages), kPages - 1);
}

TEST_F(ColdMap, ABadPageThatIsOnlyReadAheadFailsNoRead) {
  open_with(8 * kMiB);
  flip_bit(rig, second_last_page);
  batches_to_look_up(kPages - 2);
  EXPECT_FALSE(rig.tables().damage.in_tables());
  EXPECT_NE(error_of([&] { rig.read((kPages - 2) * kMappingsPerPage); }), 0);
}

TEST_F(ColdMap, EarlyReadsShareTheBatchesThatLoadTheirPages) {
  open_with(kMiB);
  batches_to_look_up(1);
  std::vector<ByteRange> ranges;
  for (uint64_t page = 1; page <= 32; ++page) ranges.push_back({page * kMiB, kBlockBytes});
  uint64_t calls = 0;
  rig.store.on_read = [&] { ++calls; };
  EarlyReads early(rig.engine(), kLive);
  early.expect(ranges);
  Block block;
  for (const ByteRange& range : ranges) EXPECT_EQ(early.take(range.offset, block.bytes), EarlyReads::Taken::kFromStore);
  EXPECT_EQ(calls / 2, 1U);
}

TEST(EarlyReads, ManyConnectionsShareOneQueueLength) {
  Rig rig(small_geometry());
  fill(rig, 1);
  rig.engine().flush();
  std::vector<ByteRange> ranges;
  for (uint64_t block = 0; block < 400; block += 2) ranges.push_back({block * kBlockBytes, kBlockBytes});
  const uint64_t before = rig.store.bytes_read;
  headway::take();
  {
    std::deque<EarlyReads> connections;
    for (int i = 0; i < 32; ++i) connections.emplace_back(rig.engine(), kLive).expect(std::span(ranges).first(1));
    for (EarlyReads& early : connections) early.expect(ranges);
  }
  EXPECT_EQ(rig.store.bytes_read - before, 128 * kBlockBytes);
  EXPECT_TRUE(headway::take()) << "a stop must see that the store is at work";
}

TEST(EarlyReads, ADamagedBlockIsLeftToThePlainRead) {
  Rig rig(small_geometry());
  rig.write(0, 1, 2);
  rig.engine().flush();
  flip_bit(rig, rig.place_of(0));
  EarlyReads early(rig.engine(), kLive);
  early.expect(std::vector<ByteRange>{{0, kBlockBytes}, {kGiB, kBlockBytes}, {kBlockBytes, kBlockBytes}});
  Block block;
  EXPECT_EQ(early.take(0, block.bytes), EarlyReads::Taken::kNo);
  EXPECT_EQ(early.take(kGiB, block.bytes), EarlyReads::Taken::kNo);
  EXPECT_EQ(early.take(kBlockBytes, block.bytes), EarlyReads::Taken::kFromStore);
  EXPECT_EQ(rig.core().counters.bad_blocks, 0U);
}

}  // namespace
}  // namespace logdisk

#include "cleaner/free_pool.h"

#include <algorithm>

namespace logdisk {
namespace {

constexpr uint64_t kPrimedBytes = 6 * kMiB;
constexpr uint64_t kZeroBlocks = 256;
constexpr uint64_t kReturnBytes = 32 * kMiB;

// The sync keeps a power cut from letting this change overtake a later durable write to the same place.
void overwrite(Engine& engine, Lock& lock, const std::function<void()>& change) {
  engine.interleave(lock);
  engine.change_store(lock, change);
  engine.log.flush_store(lock);
}

}  // namespace

uint64_t prime_segments(Engine& engine, Lock& lock) {
  const Geometry& geometry = engine.geometry;
  const uint64_t ahead = divide_up(kPrimedBytes, geometry.segment_bytes());
  // Clients must not have to wait for the segments that this takes.
  const uint64_t most =
      std::min(ahead, excess(engine.provision(2 * ahead + kReserveSegments + 2), kReserveSegments + 2));
  const std::vector<SegmentId> fresh = engine.tables.segments.take_unwritten(divide_up(ahead, 2), most);
  if (fresh.empty()) return 0;
  overwrite(engine, lock, [&] {
    // Never written to, so it takes no memory.
    static std::array<Block, kZeroBlocks> zeroes;
    const uint64_t piece = std::min<uint64_t>(kZeroBlocks, geometry.segment_blocks);
    for (const SegmentId id : fresh) {
      for (Pba place = geometry.start_of(id); geometry.segment_of(place) == id; place = place + piece) {
        const Transfer transfer{byte_offset(place), zeroes[0].data(), piece * kBlockBytes};
        engine.store.write({&transfer, 1}, WriteMode::kPlain);
      }
    }
  });
  for (const SegmentId id : fresh) engine.tables.segments.close_ready(id);
  engine.counters.cleaner_written += fresh.size() * geometry.segment_bytes();
  return fresh.size();
}

uint64_t return_segments(Engine& engine, Lock& lock, uint64_t keep) {
  const Geometry& geometry = engine.geometry;
  std::vector<SegmentId> surplus =
      engine.tables.segments.take_surplus(keep, divide_up(kReturnBytes, geometry.segment_bytes()));
  if (surplus.empty()) return 0;
  std::ranges::sort(surplus);
  overwrite(engine, lock, [&] {
    for (size_t first = 0, end = 1; first < surplus.size(); first = end++) {
      while (end < surplus.size() && surplus[end] == surplus[end - 1] + 1) ++end;
      engine.store.discard(byte_offset(geometry.start_of(surplus[first])), (end - first) * geometry.segment_bytes());
    }
  });
  for (const SegmentId id : surplus) engine.tables.segments.close_bare(id);
  return surplus.size();
}

}  // namespace logdisk

#include "cleaner/host_space.h"

#include <algorithm>

namespace logdisk {
namespace {

constexpr uint64_t kReturnBytes = 32 * kMiB;

}  // namespace

uint64_t return_segments(Engine& engine, Lock& lock, uint64_t keep) {
  const Geometry& geometry = engine.geometry;
  std::vector<SegmentId> surplus =
      engine.tables.segments.take_surplus(keep, divide_up(kReturnBytes, geometry.segment_bytes()));
  if (surplus.empty()) return 0;
  std::ranges::sort(surplus);
  engine.interleave(lock);
  engine.change_store(lock, [&] {
    for (size_t first = 0, end = 1; first < surplus.size(); first = end++) {
      while (end < surplus.size() && surplus[end] == surplus[end - 1] + 1) ++end;
      engine.store.discard(byte_offset(geometry.start_of(surplus[first])), (end - first) * geometry.segment_bytes());
    }
  });
  // Or a power cut could let the discard overtake a later durable write to the same place.
  engine.log.flush_store(lock);
  for (const SegmentId id : surplus) engine.tables.segments.close_bare(id);
  return surplus.size();
}

}  // namespace logdisk

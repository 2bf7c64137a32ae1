// Lists of ranges of the disk.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "engine/base/types.h"

namespace logdisk {

// Extends the last range if the new one continues it.
inline void add_range(std::vector<ByteRange>& ranges, uint64_t offset, uint64_t bytes) {
  if (ranges.empty() || ranges.back().offset + ranges.back().bytes != offset) ranges.push_back({offset, 0});
  ranges.back().bytes += bytes;
}

inline uint64_t total_bytes(std::span<const ByteRange> ranges) {
  uint64_t total = 0;
  for (const ByteRange& range : ranges) total += range.bytes;
  return total;
}

// The blocks that the ranges touch, in the ranges' order.
inline std::vector<Lba> blocks_in(std::span<const ByteRange> ranges) {
  std::vector<Lba> lbas;
  for (const auto& [offset, bytes] : ranges) {
    for (Lba lba{offset / kBlockBytes}; byte_offset(lba) < offset + bytes; ++lba) lbas.push_back(lba);
  }
  return lbas;
}

}  // namespace logdisk

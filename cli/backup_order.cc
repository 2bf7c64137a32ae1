#include "cli/backup_order.h"

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <set>
#include <span>
#include <vector>

#include "control/session.h"
#include "engine/base/byte_ranges.h"
#include "engine/base/run_count.h"
#include "engine/base/types.h"

namespace logdisk {

void BackupOrder::note_read(uint64_t bytes, Duration took) {
  constexpr Duration kSlowBlock = std::chrono::microseconds(100);
  constexpr uint64_t kLeastBlocks = 256;
  const uint64_t blocks = bytes / kBlockBytes;
  has_read_ = true;
  slow_ |= blocks >= kLeastBlocks && took > kSlowBlock * blocks;
}

bool BackupOrder::put_off(std::span<const ByteRange> ranges) {
  constexpr uint64_t kShortRunBlocks = 16;
  // Only a disk's last block can be partial.
  if (!slow_ || ranges.back().bytes % kBlockBytes != 0) return false;
  const std::vector<Pba> places = source_.places(ranges);
  RunCount count;
  for (const Pba place : places) {
    if (place) count.add(place);
  }
  if (places.size() >= count.runs() * kShortRunBlocks) return false;
  auto place = places.begin();
  for (const Lba lba : blocks_in(ranges)) blocks_.emplace_back(*place++, lba);
  return true;
}

void BackupOrder::drain(const std::function<void(std::span<const ByteRange>)>& read) {
  std::ranges::sort(blocks_);
  while (!blocks_.empty()) {
    std::set<Lba> batch;
    for (; !blocks_.empty() && batch.size() < kMaxReadRanges; blocks_.pop_front()) batch.insert(blocks_.front().second);
    std::vector<ByteRange> ranges;
    for (const Lba lba : batch) add_range(ranges, byte_offset(lba), kBlockBytes);
    read(ranges);
  }
}

}  // namespace logdisk

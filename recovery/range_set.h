// A set of logical blocks, kept as ranges.
#pragma once

#include <algorithm>
#include <cstdint>
#include <iterator>
#include <map>
#include <utility>
#include <vector>

#include "engine/base/types.h"

namespace logdisk {

class RangeSet {
 public:
  void add(Lba first, Lba end) {
    if (first >= end) return;
    remove(first, end);
    if (auto after = ranges_.extract(end)) end = after.mapped();
    const auto next = ranges_.lower_bound(first);
    if (next != ranges_.begin() && std::prev(next)->second == first) first = std::prev(next)->first;
    ranges_[first] = end;
  }

  void remove(Lba first, Lba end) {
    split(first);
    split(end);
    ranges_.erase(ranges_.lower_bound(first), ranges_.lower_bound(end));
  }

  [[nodiscard]] bool contains(Lba lba) const {
    const auto next = ranges_.upper_bound(lba);
    return next != ranges_.begin() && lba < std::prev(next)->second;
  }

  [[nodiscard]] bool overlaps(Lba first, Lba end) const {
    const auto next = ranges_.lower_bound(first);
    return contains(first) || (next != ranges_.end() && next->first < end);
  }

  // Adds the part of `other` that lies in the first `count` blocks of `volume`, as plain block numbers.
  void add_blocks_of(const RangeSet& other, VolumeId volume, uint64_t count) {
    const Lba start = lba_in(volume);
    auto range = other.ranges_.upper_bound(start);
    if (range != other.ranges_.begin()) --range;
    for (; range != other.ranges_.end() && range->first < start + count; ++range) {
      add({excess(range->first.value, start.value)}, {std::min(count, excess(range->second.value, start.value))});
    }
  }

  // Maps each range's first block to its end, which is exclusive.
  [[nodiscard]] const std::map<Lba, Lba>& ranges() const { return ranges_; }
  [[nodiscard]] std::vector<ByteRange> byte_ranges() const {
    std::vector<ByteRange> list;
    list.reserve(ranges_.size());
    for (const auto& [first, end] : ranges_) list.push_back({byte_offset(first), (end - first) * kBlockBytes});
    return list;
  }
  [[nodiscard]] bool empty() const { return ranges_.empty(); }

 private:
  void split(Lba at) {
    const auto next = ranges_.lower_bound(at);
    if (next != ranges_.begin() && at < std::prev(next)->second)
      ranges_[at] = std::exchange(std::prev(next)->second, at);
  }

  std::map<Lba, Lba> ranges_;
};

}  // namespace logdisk

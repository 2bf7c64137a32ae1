// A set of stripes: aligned runs of logical blocks, of any volume. It takes a bit for each, in sparse chunks.
#pragma once

#include <algorithm>
#include <bitset>
#include <cstdint>
#include <map>

#include "engine/base/types.h"

namespace logdisk {

inline constexpr uint64_t kStripeBlocks = 256;

// The first block of the block's stripe, which stands for that stripe.
constexpr Lba stripe_of(Lba lba) { return lba - lba.value % kStripeBlocks; }

class StripeSet {
 public:
  void add(Lba lba) {
    const uint64_t number = lba.value / kStripeBlocks;
    chunks_[number / kChunkStripes].set(number % kChunkStripes);
  }

  // Empties `other`. It allocates nothing.
  void take(StripeSet& other) noexcept {
    chunks_.merge(other.chunks_);
    for (const auto& [index, bits] : other.chunks_) chunks_.find(index)->second |= bits;
    other.clear();
  }

  // The first stripe in [from, end), or `end`. `from` must begin a stripe.
  [[nodiscard]] Lba next(Lba from, Lba end) const {
    const uint64_t first = from.value / kStripeBlocks;
    for (auto chunk = chunks_.lower_bound(first / kChunkStripes); chunk != chunks_.end(); ++chunk) {
      const uint64_t start = chunk->first * kChunkStripes;
      for (uint64_t i = excess(first, start); i < kChunkStripes; ++i) {
        if (chunk->second[i]) return std::min(end, Lba{(start + i) * kStripeBlocks});
      }
    }
    return end;
  }

  [[nodiscard]] bool any_in(VolumeId volume) const {
    return next(lba_in(volume), lba_in(volume + 1)) != lba_in(volume + 1);
  }
  [[nodiscard]] bool empty() const { return chunks_.empty(); }
  void clear() { chunks_.clear(); }

 private:
  static constexpr uint64_t kChunkStripes = 4096;

  std::map<uint64_t, std::bitset<kChunkStripes>> chunks_;
};

}  // namespace logdisk

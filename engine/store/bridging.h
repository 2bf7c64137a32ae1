// How many unwanted blocks are worth reading to save an I/O.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include "engine/base/clock.h"
#include "engine/base/types.h"

namespace logdisk {

// Which gaps between wanted blocks are read too: the shortest first, up to `longest_gap` blocks, until the mean I/O has
// `mean_blocks`.
struct Bridging {
  uint64_t longest_gap;
  uint64_t mean_blocks = UINT32_MAX;
};

// For a client that waits. A gap of one block is usually a record's summary.
inline constexpr Bridging kBridgeSummaries{1};
// For few I/Os.
inline constexpr Bridging kBridgeFreely{32};
// A cloud volume caps I/Os and bytes separately, and both caps are reached with I/Os of about 44 KiB.
inline constexpr Bridging kBridgeEvenly{32, 11};

// Chooses for a long series of reads. Bridging evenly gains a tenth where bytes are scarce, but can take several times
// as long where only I/Os are. So it times both, again after each GiB. One thread at a time may use it.
class BridgingTrial {
 public:
  // Call before each read, which wants `blocks`.
  Bridging next(uint64_t blocks, Duration now) {
    const Phase ending = phase_;
    if (blocks_ >= (ending == kChosen ? kChosenBlocks : kTrialBlocks)) {
      cost_[ending] = (now - began_) / blocks_;
      phase_ = static_cast<Phase>((ending + 1) % cost_.size());
      blocks_ = 0;
    }
    if (blocks_ == 0) began_ = now;
    blocks_ += blocks;
    // A capped volume serves in bursts, so a small difference is only noise.
    const bool freely = phase_ == kChosen ? cost_[kEvenly] > cost_[kFreely] * 3 / 2 : phase_ == kFreely;
    return freely ? kBridgeFreely : kBridgeEvenly;
  }

 private:
  // A capped volume's first burst is free, which must not count for bridging freely.
  enum Phase : size_t { kEvenly, kFreely, kChosen };

  static constexpr uint64_t kTrialBlocks = 32 * kMiB / kBlockBytes;
  static constexpr uint64_t kChosenBlocks = kGiB / kBlockBytes;

  Phase phase_ = kEvenly;
  uint64_t blocks_ = 0;
  Duration began_{};
  std::array<Duration, 3> cost_{};  // For each block.
};

}  // namespace logdisk

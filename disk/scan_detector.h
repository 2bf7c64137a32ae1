// Recognises sequential reads on one connection, and says what is worth reading ahead. It does no I/O.
// Any thread may call. A race only makes the guess worse.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>

#include "engine/base/types.h"

namespace logdisk {

class ScanDetector {
 public:
  // A run of sequential reads counts as a scan from this length on.
  static constexpr uint64_t kScanBytes = 2 * kMiB;

  struct Step {
    uint64_t run_bytes = 0;  // The length of the run that the read continues. Zero if it starts one.
    uint64_t last_end = 0;   // Where the run ended before this read.
    uint64_t widen_to = 0;   // If not zero, the read is worth extending to this offset. Never in a scan.

    [[nodiscard]] bool in_scan() const { return run_bytes >= kScanBytes; }
  };

  // Several connections may share one scan, so each may skip ahead by a few requests.
  static bool continues(uint64_t last_end, ByteRange read) {
    return read.offset >= last_end && read.offset - last_end <= 4 * read.bytes;
  }

  Step on_read(uint64_t offset, uint64_t bytes) {
    const uint64_t end = offset + bytes;
    // Under nbdkit's parallel model, a read may be overtaken by a few that were sent after it.
    if (const uint64_t front = last_end_; end < front && front - end <= 16 * bytes && offset >= run_start_) {
      return {.run_bytes = excess(end, run_start_), .last_end = end};
    }
    Step step{.last_end = last_end_.exchange(end)};
    if (!continues(step.last_end, {offset, bytes})) run_start_ = widened_end_ = end;
    step.run_bytes = excess(end, run_start_);
    if (!step.in_scan() && step.run_bytes > 0 && bytes < kMostWidening && end > widened_end_) {
      widened_end_ = step.widen_to = end + std::min(4 * step.run_bytes, kMostWidening);
    }
    return step;
  }

 private:
  static constexpr uint64_t kMostWidening = 512 * kKiB;

  std::atomic<uint64_t> run_start_ = 0;
  std::atomic<uint64_t> last_end_ = 0;
  std::atomic<uint64_t> widened_end_ = 0;
};

}  // namespace logdisk

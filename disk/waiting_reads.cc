#include "disk/waiting_reads.h"

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <utility>

#include "disk/scan_detector.h"
#include "engine/base/types.h"

namespace logdisk {

bool WaitingReads::take(uint64_t offset, std::span<std::byte> buffer, bool sequential) {
  const ByteRange present{offset, buffer.size()};
  const uint64_t fetches = early_.fetches();
  last_end_ = offset + buffer.size();
  if (++reads_since_miss_ > kWarmAfterReads) {
    if (early_.size() == 0) return false;
    if (!early_.take(offset, buffer))
      early_.expect({});
    else
      return true;
    return false;
  }
  // Reads are begun in groups, since a submission costs the same for one as for many. But no read should wait
  // unseen while this thread waits.
  if (early_.size() <= look_at_size_ || !early_.is_ready(present)) look(present, sequential);
  const bool taken = early_.take(offset, buffer);
  if (early_.fetches() != fetches) note_miss();
  return taken;
}

void WaitingReads::begin_all() {
  if (reads_since_miss_ < kWarmAfterReads) look(std::nullopt, false);
}

void WaitingReads::look(std::optional<ByteRange> present, bool sequential) {
  ranges_.clear();
  if (present && !sequential) ranges_.push_back(*present);
  size_t kept = ranges_.size();
  list_(ranges_);
  // Sequential reads are left to read-ahead, which merges them.
  uint64_t end = last_end_;
  for (const ByteRange range : std::span(ranges_).subspan(kept)) {
    if (!ScanDetector::continues(std::exchange(end, range.offset + range.bytes), range)) ranges_[kept++] = range;
  }
  // A read that is alone is faster as a plain system call.
  const bool alone = present && !sequential && kept == 1 && early_.size() == 0;
  early_.expect(std::span(ranges_).first(alone ? 0 : kept));
  static const int frac = getenv("LF") ? atoi(getenv("LF")) : 75;
  look_at_size_ = early_.size() * frac / 100;
}

}  // namespace logdisk

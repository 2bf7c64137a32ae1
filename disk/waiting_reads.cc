#include "disk/waiting_reads.h"

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <utility>

#include "disk/scan_detector.h"
#include "engine/base/types.h"

namespace logdisk {

bool WaitingReads::take(uint64_t offset, std::span<std::byte> buffer) {
  const ByteRange present{offset, buffer.size()};
  const bool sequential = ScanDetector::continues(std::exchange(last_end_, offset + buffer.size()), present);
  if (++reads_since_miss_ > kWarmAfterReads) {
    early_.expect({});
    return false;
  }
  // Reads are begun in groups, since a submission costs little more for many than for one. But this thread must not
  // wait while a read could begin.
  if (early_.size() <= look_at_size_ || !early_.is_ready(present))
    look(sequential ? std::nullopt : std::optional(present));
  const EarlyReads::Taken taken = early_.take(offset, buffer);
  if (taken == EarlyReads::Taken::kFromStore) note_miss();
  return taken != EarlyReads::Taken::kNo;
}

void WaitingReads::begin_all() {
  if (reads_since_miss_ <= kWarmAfterReads) look(std::nullopt);
}

void WaitingReads::look(std::optional<ByteRange> present) {
  ranges_.clear();
  if (present) ranges_.push_back(*present);
  size_t kept = ranges_.size();
  list_(ranges_);
  // Sequential reads are left to read-ahead, which merges them.
  uint64_t end = last_end_;
  for (const ByteRange range : std::span(ranges_).subspan(kept)) {
    if (!ScanDetector::continues(std::exchange(end, range.offset + range.bytes), range)) ranges_[kept++] = range;
  }
  // A read that is alone is faster as a plain system call.
  const bool alone = present && kept == 1 && early_.size() == 0;
  early_.expect(std::span(ranges_).first(alone ? 0 : kept));
  look_at_size_ = early_.size() / 2;
}

}  // namespace logdisk

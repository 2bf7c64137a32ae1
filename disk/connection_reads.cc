// A Connection's reads, and what they cause to be read ahead.
#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <span>

#include "cleaner/defragmenter.h"
#include "disk/connection.h"
#include "disk/connection_request.h"
#include "disk/open_image.h"
#include "disk/read_ahead.h"
#include "disk/scan_detector.h"
#include "disk/scan_position.h"
#include "disk/waiting_reads.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"

namespace logdisk {
namespace {

constexpr uint64_t kWindowBytes = Defragmenter::kWindowBlocks * kBlockBytes;

}  // namespace

void Connection::read(uint64_t offset, std::span<std::byte> buffer) {
  const Request request(*this);
  const uint64_t end = offset + buffer.size();
  const ScanDetector::Step step = scan_.on_read(offset, buffer.size());
  if (waiting_ && waiting_->take(offset, buffer)) return;
  uint64_t ready = 0;
  if (step.in_scan()) {
    follow_scan(step, end);
    ready = parts_.read_ahead.take(view_, offset, buffer);
  } else if (step.widen_to != 0) {
    widen(offset, step.widen_to);
  }
  if (parts_.image.engine.read(view_, offset + ready, buffer.subspan(ready)) && waiting_) waiting_->note_miss();
}

void Connection::prefetch(uint64_t offset, uint64_t bytes) {
  const Request request(*this);
  parts_.image.engine.prefetch(view_, offset, bytes);
}

void Connection::widen(uint64_t offset, uint64_t end) {
  try {
    parts_.image.engine.prefetch(view_, offset, excess(std::min(end, size_), offset));
  } catch (const Error&) {
    // Read-ahead errors are ignored. If the client does read the bad block, it gets the error then.
  }
}

void Connection::follow_scan(const ScanDetector::Step& step, uint64_t end) {
  if (end / ReadAhead::kChunkBytes <= step.last_end / ReadAhead::kChunkBytes || end > size_) return;
  const ScanPosition position{view_, end - step.run_bytes, end, divide_up(size_, kBlockBytes) * kBlockBytes};
  parts_.read_ahead.request(position);
  const bool gathered = parts_.gatherer.reach(position.moved_to(end - 1));
  if (!view_.is_live()) return;

  // Tell the defragmenter of each of its windows once the scan is past its middle.
  OpenImage& image = parts_.image;
  const bool urgent = gathered && image.active();
  const auto windows_before = [](uint64_t offset) { return (offset + kWindowBytes / 2) / kWindowBytes; };
  const uint64_t from = step.last_end < position.start + ScanDetector::kScanBytes ? position.start : step.last_end;
  for (uint64_t window = windows_before(from); window < windows_before(end); ++window) {
    Lock lock(image.engine.mutex());
    const Lba first = lba_in(view_.volume, {window * Defragmenter::kWindowBlocks});
    urgent ? image.defragmenter.write_back(lock, first) : image.defragmenter.note_scan(first);
  }
}

}  // namespace logdisk

#include "disk/connection.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <set>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "cleaner/defragmenter.h"
#include "disk/digest.h"
#include "disk/disk_parts.h"
#include "disk/open_image.h"
#include "disk/read_ahead.h"
#include "disk/scan_detector.h"
#include "disk/snapshots.h"
#include "disk/workers.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/point.h"

namespace logdisk {
namespace {

constexpr uint64_t kWindowBytes = Defragmenter::kWindowBlocks * kBlockBytes;
// Beyond this length, a sequential scan bypasses the block cache, which it would only churn.
constexpr uint64_t kCachedScanBytes = 64 * kMiB;

// A CRC is too weak to stand for its block.
Digest digest_in(const Mapping& mapping) {
  if (!mapping.place()) return kZeroesDigest;
  return mapping.place() == kLostPlace || is_crc(mapping.checksum()) ? kUnknownDigest
                                                                     : Digest{mapping.checksum().value};
}

void warn_if_doubtful(std::string_view name, const Point& point, WallTime now, bool clock_is_behind) {
  if (!name.starts_with('@')) return;
  const WallTime time = parse_time(name.substr(1), now);
  if (time == point.time || (time <= now && !clock_is_behind)) return;
  log(LogLevel::kWarning, fmt::format("a client asked for @{}, {}; it gets {}", format_time(time),
                                      time > now ? "which is in the future"
                                                 : "but the clock has stepped back, so later points may be missed",
                                      export_name(point)));
}

}  // namespace

Connection::Connection(Disk& disk, std::string_view name, bool read_only, std::string client)
    : parts_(*disk.parts_), client_(std::move(client)), multi_conn_(!name.starts_with('@')) {
  OpenImage& image = parts_.image;
  writable_ = name.empty() && !read_only && image.engine.writable();
  Lock lock(image.engine.mutex());
  size_ = image.engine.geometry().disk_size().bytes();
  if (!name.empty()) {
    const Point& point = image.snapshots.find(name);
    view_ = point.epoch;
    size_ = point.disk_size.bytes();
    point_id_ = fmt::format("{} {} {}", point.epoch.value, format_time(point.time), image.engine.repairs());
    warn_if_doubtful(name, point, parts_.clock.wall(), image.snapshots.clock_is_behind());
  }
  // Nothing may throw once the reader is counted, or it would block rollbacks for good. merge() does not allocate.
  std::multiset<std::string> entry{client_};
  image.snapshots.add_reader(view_);
  if (view_ == kLive) parts_.live_clients.merge(entry);
  lock.unlock();
  // An image of an earlier format version stays unchanged until a client actually writes.
  if (!writable_ || image.checkpointer.format_version() != kFormatVersion) return;
  try {
    prepare_to_write();
  } catch (const std::exception&) {
    // The client can still read. Each write tries again, and reports the error.
  }
}

Connection::~Connection() {
  const Lock lock(parts_.image.engine.mutex());
  parts_.image.snapshots.remove_reader(view_);
  if (view_ == kLive) parts_.live_clients.erase(parts_.live_clients.find(client_));
}

std::set<std::string> Connection::other_clients() const {
  const Lock lock(parts_.image.engine.mutex());
  std::set<std::string> others(parts_.live_clients.begin(), parts_.live_clients.end());
  if (view_ == kLive && parts_.live_clients.count(client_) == 1) others.erase(client_);
  return others;
}

void Connection::read(uint64_t offset, std::span<std::byte> buffer) {
  const Workers::Request request(parts_.workers);
  const uint64_t end = offset + buffer.size();
  const ScanDetector::Step step = scan_.on_read(offset, buffer.size());
  uint64_t ready = 0;
  if (step.in_scan()) {
    read_ahead(step, end);
    if (view_ == kLive) report_scanned(step.last_end, end);
    ready = parts_.read_ahead.take(view_, offset, buffer);
  } else if (step.widen_to != 0) {
    widen(offset, step.widen_to);
  }
  parts_.image.engine.read(view_, offset + ready, buffer.subspan(ready));
}

void Connection::write(uint64_t offset, std::span<const std::byte> data, bool durable) {
  const Workers::Request request(parts_.workers);
  prepare_to_write();
  parts_.image.engine.write(offset, data);
  if (durable) parts_.image.engine.flush();
  const Duration delay = parts_.image.cleaner.delay_after_writing(divide_up(data.size(), kBlockBytes));
  if (delay > Duration{}) parts_.image.engine.hold_up_writer(delay);
}

void Connection::zero(uint64_t offset, uint64_t bytes, bool durable) {
  const Workers::Request request(parts_.workers);
  prepare_to_write();
  parts_.image.engine.zero(offset, bytes);
  if (durable) parts_.image.engine.flush();
}

void Connection::flush() {
  const Workers::Request request(parts_.workers);
  if (view_ == kLive) parts_.image.engine.flush();
}

void Connection::prefetch(uint64_t offset, uint64_t bytes) {
  const Workers::Request request(parts_.workers);
  parts_.image.engine.prefetch(view_, offset, bytes);
}

std::vector<Extent> Connection::extents(uint64_t offset, uint64_t bytes, size_t most) {
  const Workers::Request request(parts_.workers);
  return parts_.image.engine.extents(view_, offset, bytes, most);
}

std::vector<uint64_t> Connection::salvage(uint64_t offset, std::span<std::byte> buffer) {
  const auto can_read = [&](uint64_t start, std::span<std::byte> part) {
    try {
      read(start, part);
      return true;
    } catch (const Error& error) {
      require_damage(error);
      return false;
    }
  };
  std::vector<uint64_t> damaged;
  if (can_read(offset, buffer)) return damaged;
  for (uint64_t done = 0; done < buffer.size(); done += kBlockBytes) {
    const std::span block = buffer.subspan(done, std::min<uint64_t>(kBlockBytes, buffer.size() - done));
    if (!can_read(offset + done, block)) damaged.push_back(offset + done);
  }
  return damaged;
}

void Connection::require_damage(const Error& error) {
  if (error.code() == ESHUTDOWN || error.code() == EINVAL || error.code() == ENOMEM) throw error;
  parts_.image.engine.require_readable(view_);
}

std::vector<Digest> Connection::digests(ByteRange range) {
  const Workers::Request request(parts_.workers);
  std::vector<Digest> digests(divide_up(range.bytes, kBlockBytes), kUnknownDigest);
  try {
    const std::vector<Mapping> mappings =
        parts_.image.engine.mappings(view_, {range.offset / kBlockBytes}, digests.size());
    std::ranges::transform(mappings, digests.begin(), digest_in);
  } catch (const Error& error) {
    require_damage(error);
  }
  return digests;
}

uint64_t Connection::changes_since(const Connection& base, uint64_t offset, uint64_t end, std::vector<Extent>& found) {
  Engine& engine = parts_.image.engine;
  Lock lock(engine.mutex());
  return engine.points().changes(lock, view_, base.view_, offset, end, found);
}

void Connection::prepare_to_write() {
  if (prepared_) return;
  if (!writable_) throw Error(EROFS, "this export is read-only; connect to the default export to write");
  parts_.image.activate();
  // Activating once is enough, since no rollback can begin while this connection lasts.
  prepared_ = true;
}

void Connection::widen(uint64_t offset, uint64_t end) {
  try {
    parts_.image.engine.prefetch(view_, offset, excess(std::min(end, size_), offset));
  } catch (const Error&) {
    // Read-ahead errors are ignored. If the client does read the bad block, it gets the error then.
  }
}

void Connection::read_ahead(const ScanDetector::Step& step, uint64_t end) {
  if (end / ReadAhead::kChunkBytes == step.last_end / ReadAhead::kChunkBytes) return;
  parts_.read_ahead.request(view_, end, divide_up(size_, kBlockBytes) * kBlockBytes,
                            step.run_bytes > kCachedScanBytes ? Caching::kPass : Caching::kKeep);
}

// Tells the defragmenter about each of its windows that the scan has just left.
void Connection::report_scanned(uint64_t from, uint64_t end) {
  OpenImage& image = parts_.image;
  for (uint64_t window = from / kWindowBytes; window < end / kWindowBytes; ++window) {
    const Lock lock(image.engine.mutex());
    image.defragmenter.note_scan({window * Defragmenter::kWindowBlocks});
    image.engine.bells().cleaner.nudge();
  }
}

}  // namespace logdisk

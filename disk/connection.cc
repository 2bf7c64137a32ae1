#include "disk/connection.h"

#include "engine/writer.h"

namespace logdisk {

Connection::Connection(Disk& disk, std::string_view name, bool read_only)
    : disk_(disk), engine_(disk.engine()), same_for_all_(!name.starts_with('@')) {
  writable_ = name.empty() && !read_only && engine_.store.writable();
  Lock lock(engine_.mutex);
  // After a failure that sticks, clients may still connect and read.
  while (writable_ && engine_.log.failure().empty() && (!disk.volume().active() || engine_.tables.totals.restoring)) {
    try {
      const Unlocked unlocked(lock);
      disk.activate();
    } catch (const Error&) {
      if (engine_.log.failure().empty()) throw;
    }
  }
  size_ = engine_.geometry.disk_bytes();
  if (!name.empty()) {
    const Point& point = disk.volume().snapshots.find(name);
    view_ = point.epoch;
    size_ = point.disk_blocks * kBlockBytes;
  }
  disk.volume().snapshots.add_reader(view_);
}

Connection::~Connection() {
  const Lock lock(engine_.mutex);
  disk_.volume().snapshots.remove_reader(view_);
}

void Connection::read(uint64_t offset, std::span<std::byte> buffer) {
  const Disk::Request request(disk_);
  follow_scan(offset, buffer.size());
  logdisk::read(engine_, view_, offset, buffer);
}

void Connection::write(uint64_t offset, std::span<const std::byte> data, bool durable) {
  const Disk::Request request(disk_);
  require_writable();
  logdisk::write(engine_, offset, data);
  if (durable) engine_.flush();
  if (const Duration pause = disk_.volume().cleaner.pacer.charge(divide_up(data.size(), kBlockBytes));
      pause.count() > 0) {
    std::this_thread::sleep_for(pause);
    const Lock lock(engine_.mutex);
    engine_.counters.waited += pause;
  }
}

void Connection::zero(uint64_t offset, uint64_t bytes, bool durable) {
  const Disk::Request request(disk_);
  require_writable();
  logdisk::zero(engine_, offset, bytes);
  if (durable) engine_.flush();
}

void Connection::flush() {
  const Disk::Request request(disk_);
  if (view_ == kLive) engine_.flush();
}

void Connection::prefetch(uint64_t offset, uint64_t bytes) {
  const Disk::Request request(disk_);
  logdisk::prefetch(engine_, view_, offset, bytes);
}

std::vector<Extent> Connection::extents(uint64_t offset, uint64_t bytes, size_t most) {
  const Disk::Request request(disk_);
  return logdisk::extents(engine_, view_, offset, bytes, most);
}

void Connection::require_writable() const {
  if (!writable_) throw Error(EROFS, "this export is read-only; connect to the default export to write");
}

void Connection::follow_scan(uint64_t offset, uint64_t bytes) {
  constexpr uint64_t kWindowBytes = Defragmenter::kWindowBlocks * kBlockBytes;
  // Several connections may share one scan, so each may skip ahead by a few requests.
  const uint64_t last_end = scan_end_.exchange(offset + bytes);
  if (offset < last_end || offset - last_end > 4 * bytes) {
    scan_start_ = offset;
    return;
  }
  if (view_ != kLive || offset + bytes - scan_start_ < kWindowBytes / 2 ||
      (offset + bytes) / kWindowBytes == last_end / kWindowBytes)
    return;
  const Lock lock(engine_.mutex);
  for (uint64_t window = last_end / kWindowBytes; window < (offset + bytes) / kWindowBytes; ++window) {
    disk_.volume().defragmenter.note_scan({window * Defragmenter::kWindowBlocks});
  }
  engine_.cleaner_bell.nudge();
}

}  // namespace logdisk

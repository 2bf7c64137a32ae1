// Opening and closing a Disk, and its commands. disk_reports.cc has the methods that only report.
#include "disk/disk.h"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <utility>

#include "disk/clients.h"
#include "disk/disk_parts.h"
#include "disk/export_name.h"
#include "disk/image.h"
#include "disk/open_image.h"
#include "disk/reports.h"
#include "disk/settings.h"
#include "disk/snapshots.h"
#include "disk/workers.h"
#include "engine/base/at_exit.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/sizes.h"
#include "engine/base/types.h"
#include "engine/format/point.h"
#include "engine/store/location.h"
#include "recovery/check.h"

namespace logdisk {
namespace {

// While clients are active, a check, an upgrade or a deletion rests this many times as long as it has worked.
constexpr int kRestPerWork = 3;

// Wraps `progress` so that each call also rests, if a client has been active since the last one.
Progress paced(DiskParts& parts, Progress progress) {
  return [&parts, progress = std::move(progress), seen = parts.workers.activity(), resumed = parts.clock.elapsed()](
             uint64_t done, uint64_t total) mutable {
    if (std::exchange(seen, parts.workers.activity()) != seen) {
      parts.clock.sleep(std::min<Duration>((parts.clock.elapsed() - resumed) * kRestPerWork, std::chrono::seconds(1)));
    }
    progress(done, total);
    resumed = parts.clock.elapsed();
  };
}

}  // namespace

Disk::Disk(LockedImage image, const Settings& settings)
    : parts_(std::make_unique<DiskParts>(std::move(image), settings)) {}

Disk::~Disk() = default;

void Disk::start() { parts_->workers.start(); }
bool Disk::busy() const { return parts_->workers.busy(); }

void Disk::stop() {
  parts_->gatherer.stop();
  parts_->workers.stop();
}

void Disk::close() {
  const AtExit release([this] { parts_->locked.store().release(); });
  stop();
}

bool Disk::active() const { return parts_->image.active(); }

void Disk::require_room() const {
  if (parts_->locked.store().waits_for_room()) throw Error(ENOSPC, "the pool is full; {}", kFullPoolRemedy);
}

// Each command counts as a request, so that a script of commands does not set off idle work after every one.
// Each is also validated before its first write, so that a refused command never raises an old image's format version.

std::string Disk::resumable_name() {
  const Workers::Request busy(parts_->workers);
  parts_->require_resumable();
  const uint64_t token = parts_->image.lineage.now().token;
  parts_->image.save_lineage();
  parts_->image.lineage.note_resuming_client();
  return ExportName::resumable(token);
}

void Disk::evict(const std::string& id) {
  const Workers::Request busy(parts_->workers);
  Lock lock(parts_->image.engine.mutex());
  parts_->claims.evict(lock, id);
  lock.unlock();
  parts_->image.save_lineage();
}

void Disk::create_snapshot(const std::string& name, const std::optional<std::string>& at) {
  const Workers::Request busy(parts_->workers);
  OpenImage& image = parts_->image;
  Lock lock(image.engine.mutex());
  image.snapshots.require_can_create(name, at);
  lock.unlock();
  image.activate();
  lock.lock();
  image.snapshots.create(lock, name, at);
}

void Disk::delete_snapshot(const std::string& name) {
  const Workers::Request busy(parts_->workers);
  OpenImage& image = parts_->image;
  Lock lock(image.engine.mutex());
  image.snapshots.require_can_remove(lock, name);
  lock.unlock();
  // Not activate(), which would first finish an interrupted rollback: the rollback may need the room freed here.
  image.allow_writing();
  lock.lock();
  image.snapshots.remove(lock, name);
  lock.unlock();

  const Progress rest = paced(*parts_, ignore_progress);
  try {
    image.prune_all([&] { rest(0, 0); });
  } catch (const Error& error) {
    throw Error(error.code(), "'{}' is deleted, but its space returns only once this has passed: {}", name,
                error.what());
  }
}

void Disk::roll_back(const std::string& name, const Progress& progress) {
  const Workers::Request busy(parts_->workers);
  OpenImage& image = parts_->image;
  Lock lock(image.engine.mutex());
  image.snapshots.require_can_roll_back(lock, name);
  lock.unlock();
  image.activate();
  lock.lock();
  image.snapshots.rollback(lock, name, image.history.in_use(), [&](uint64_t done, uint64_t total) {
    try {
      progress(done, total);
    } catch (const Error&) {
      // Cancelling half way would only leave the rest of the rollback to the next client.
    }
  });
}

void Disk::grow(const SizeRequest& request) {
  const Workers::Request busy(parts_->workers);
  parts_->image.grow(request);
  const Lock lock(parts_->image.engine.mutex());
  const uint64_t size = parts_->image.engine.geometry().disk_size().bytes();
  parts_->clients.cut([&](const Client& client) { return client.is.name.seat != 0 && client.is.size_bytes < size; });
}

void Disk::compact(const Progress& progress) {
  const Workers::Request busy(parts_->workers);
  parts_->image.activate();
  parts_->image.compact(progress);
}

void Disk::upgrade(const Progress& progress) {
  const Workers::Request busy(parts_->workers);
  parts_->image.activate();
  parts_->image.upgrade(paced(*parts_, progress));
}

Findings Disk::check(const Progress& progress) {
  OpenImage& image = parts_->image;
  CheckReport report = logdisk::check(image.engine, image.checkpointer, paced(*parts_, progress));
  image.engine.bells().checkpoint.ring();
  Findings findings{.header_problems = std::move(report.header_problems),
                    .table_problems = std::move(report.table_problems),
                    .cut_short = report.cut_short,
                    .verified_bytes = report.blocks_verified * kBlockBytes};
  const Lock lock(image.engine.mutex());
  for (const auto& [view, blocks] : report.damaged) {
    const Point* point = image.engine.points().find(view);
    // The point was deleted during the check.
    if (point == nullptr && view != kLive) continue;
    const uint64_t size = (point == nullptr ? image.engine.geometry().disk_size() : point->disk_size).bytes();
    for (const auto& [offset, bytes] : blocks.byte_ranges()) {
      findings.damaged.push_back(
          {point == nullptr ? "" : export_name(*point), {offset, std::min(bytes, size - offset)}});
    }
  }
  return findings;
}

}  // namespace logdisk

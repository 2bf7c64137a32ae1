// Opening and closing a Disk, and its commands. The other disk_*.cc have checking, replicas and reports.
#include "disk/disk.h"

#include <fmt/core.h>

#include <cerrno>
#include <cstddef>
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
#include "disk/replica_settings.h"
#include "disk/settings.h"
#include "disk/snapshots.h"
#include "disk/volume_names.h"
#include "disk/workers.h"
#include "engine/base/at_exit.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/progress.h"
#include "engine/base/sizes.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/store/annex.h"
#include "engine/store/base.h"
#include "engine/store/location.h"
#include "engine/volumes.h"

namespace logdisk {
namespace {

void snapshot(OpenImage& image, Lock& lock, const std::string& name, const std::optional<std::string>& at,
              VolumeId volume) REQUIRES(engine_lock) {
  image.snapshots.require_can_create(name, at, volume);
  {
    const Unlocked unlocked(lock);
    image.activate(volume);
  }
  image.snapshots.create(lock, name, at, volume);
}

void free_deleted(DiskParts& parts, const std::string& name) {
  const Progress rest = parts.paced(ignore_progress);
  try {
    parts.image.prune_all([&] { rest(0, 0); });
  } catch (const Error& error) {
    throw Error(error.code(), "'{}' is deleted, but its space returns only once this has passed: {}", name,
                error.what());
  }
}

// The client commands connect again, and so learn the new size.
void cut_outgrown(DiskParts& parts, VolumeId volume) REQUIRES(engine_lock) {
  if (parts.image.engine.volumes().find(volume) == nullptr) return;
  const uint64_t size = parts.image.engine.volumes().size(volume).bytes();
  parts.clients.cut([&](const Client& client) {
    return client.is.view == volume && client.is.name.seat != 0 && client.is.size_bytes < size;
  });
}

// A command that does not read the base must work without it, but a server that starts should not fail only later.
void require_base(Engine& engine, const Settings& settings) {
  Lock lock(engine.mutex());
  const std::shared_ptr<Base> base = engine.base();
  lock.unlock();
  if (base && settings.has_clients) {
    base->verify();
    base->disconnect();
  }
  if (!base && !settings.base.empty())
    log(LogLevel::kWarning, "base= is ignored, since the image has no base, or has been flattened");
}

void warn_of_former_replica(DiskParts& parts, const Settings& settings) {
  Engine& engine = parts.image.engine;
  if (!settings.has_clients || settings.read_only) return;
  const std::string record = parts.annex().recall(Annex::Memo::kReplica, engine.image_id());
  if (!record.empty()) {
    log(LogLevel::kWarning, fmt::format("the image's last server kept the replica '{}', but this one has no replica=",
                                        ReplicaSettings::of_record(record).source.location));
    parts.annex().remember(Annex::Memo::kReplica, engine.image_id(), {});
  }
  const Lock lock(engine.mutex());
  if (settings.replica.has_key && !engine.base())
    log(LogLevel::kWarning, "replica-key= is ignored, since there is no replica= and the image has all its data");
}

void require_replica(DiskParts& parts, const Settings& settings) {
  const uint64_t image_id = parts.image.engine.image_id();
  if (!parts.replicator) return warn_of_former_replica(parts, settings);
  if (settings.read_only || !parts.image.engine.writable())
    throw Error(EROFS, "a read-only server cannot note what it has sent to a replica; leave out replica=");
  parts.replicator->probe();
  parts.annex().remember(Annex::Memo::kReplica, image_id, settings.replica.record());
}

}  // namespace

Disk::Disk(LockedImage image, const Settings& settings)
    : parts_(std::make_unique<DiskParts>(std::move(image), settings)) {
  require_base(parts_->image.engine, settings);
  require_replica(*parts_, settings);
}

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

std::string Disk::resumable_name(const std::string& volume) {
  const Workers::Request busy(parts_->workers);
  OpenImage& image = parts_->image;
  parts_->require_resumable();
  Lock lock(image.engine.mutex());
  const VolumeId id = volume_named(image.engine.volumes(), volume);
  std::string name = join_export_name(image.engine.volumes(), {id, ExportName::resumable(image.tenures.now(id).token)});
  lock.unlock();
  image.save_lineage();
  image.lineage.note_resuming_client(id);
  return name;
}

void Disk::evict(const std::string& id) {
  const Workers::Request busy(parts_->workers);
  Lock lock(parts_->image.engine.mutex());
  const size_t colon = id.find(':');
  if (id.substr(0, colon) == kHolderId) {
    const std::string volume = colon == std::string::npos ? "" : id.substr(colon + 1);
    parts_->claims.evict_holder(lock, volume_named(parts_->image.engine.volumes(), volume));
  } else {
    parts_->claims.evict(lock, id);
  }
  lock.unlock();
  parts_->image.save_lineage();
}

void Disk::create_volume(const VolumeRequest& request) {
  const Workers::Request busy(parts_->workers);
  OpenImage& image = parts_->image;
  Lock lock(image.engine.mutex());
  image.volumes.require_can_create(request);
  lock.unlock();
  image.allow_writing();
  lock.lock();
  image.volumes.create(lock, request);
}

void Disk::change_volume(const VolumeRequest& request) {
  const Workers::Request busy(parts_->workers);
  OpenImage& image = parts_->image;
  Lock lock(image.engine.mutex());
  image.volumes.require_can_change(request);
  lock.unlock();
  if (request.size.store_bytes) image.grow({.store_bytes = request.size.store_bytes});
  image.allow_writing();
  lock.lock();
  cut_outgrown(*parts_, image.volumes.change(lock, request));
}

void Disk::delete_volume(const std::string& name) {
  const Workers::Request busy(parts_->workers);
  OpenImage& image = parts_->image;
  Lock lock(image.engine.mutex());
  image.volumes.require_can_remove(lock, name);
  lock.unlock();
  image.allow_writing();
  lock.lock();
  image.volumes.remove(lock, name);
  lock.unlock();
  free_deleted(*parts_, name);
}

void Disk::create_snapshot(const std::string& name, const std::optional<std::string>& at, const std::string& volume) {
  const Workers::Request busy(parts_->workers);
  Lock lock(parts_->image.engine.mutex());
  snapshot(parts_->image, lock, name, at, volume_named(parts_->image.engine.volumes(), volume));
}

void Disk::create_snapshots(const std::string& name) {
  const Workers::Request busy(parts_->workers);
  Lock lock(parts_->image.engine.mutex());
  snapshot(parts_->image, lock, name, {}, kEveryVolume);
}

void Disk::delete_snapshot(const std::string& name, const std::string& volume) {
  const Workers::Request busy(parts_->workers);
  OpenImage& image = parts_->image;
  Lock lock(image.engine.mutex());
  const VolumeId id = volume_named(image.engine.volumes(), volume);
  image.snapshots.require_can_remove(lock, name, id);
  lock.unlock();
  // Not activate(), which would first finish an interrupted rollback: the rollback may need the room freed here.
  image.allow_writing();
  lock.lock();
  image.snapshots.remove(lock, name, id);
  lock.unlock();
  free_deleted(*parts_, name);
}

void Disk::roll_back(const std::string& name, const Progress& progress, const std::string& volume) {
  const Workers::Request busy(parts_->workers);
  OpenImage& image = parts_->image;
  Lock lock(image.engine.mutex());
  const VolumeId id = volume_named(image.engine.volumes(), volume);
  image.snapshots.require_can_roll_back(lock, name, id);
  lock.unlock();
  image.activate();
  lock.lock();
  // Cancelling half way would only leave the rest of the rollback to the next client.
  const Progress unstoppable = [&](uint64_t done, uint64_t total) { succeeds([&] { progress(done, total); }); };
  image.snapshots.rollback(lock, name, image.history.in_use(), unstoppable, id);
}

void Disk::grow(const SizeRequest& request) {
  const Workers::Request busy(parts_->workers);
  parts_->image.grow(request);
  const Lock lock(parts_->image.engine.mutex());
  cut_outgrown(*parts_, kMainDisk);
}

void Disk::flatten(const Progress& progress) {
  const Workers::Request busy(parts_->workers);
  Lock lock(parts_->image.engine.mutex());
  const std::shared_ptr<Base> base = parts_->image.engine.base();
  lock.unlock();
  if (!base && !active() && !parts_->image.restored_from) return;
  if (base) base->verify();
  parts_->image.activate();
  parts_->image.flatten(parts_->paced(progress));
  // A stop can cut that thread's requests short, but must wait for a command.
  if (parts_->workers.hasten_restoring()) return;
  try {
    parts_->image.release_base();
  } catch (const Error& error) {
    log(LogLevel::kWarning, error.what());
  }
}

void Disk::compact(const Progress& progress) {
  const Workers::Request busy(parts_->workers);
  parts_->image.activate();
  parts_->image.compact(progress);
}

void Disk::upgrade(const Progress& progress) {
  const Workers::Request busy(parts_->workers);
  parts_->image.activate();
  parts_->image.upgrade(parts_->paced(progress));
}

}  // namespace logdisk

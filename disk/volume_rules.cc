#include "disk/volume_rules.h"

#include <cerrno>
#include <cstdint>
#include <optional>
#include <string>

#include "disk/volume_names.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/types.h"
#include "engine/format/geometry.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "engine/volumes.h"

namespace logdisk {
namespace {

uint64_t quota_blocks(uint64_t bytes) {
  if (bytes != 0 && bytes < kBlockBytes)
    throw Error(EINVAL, "a quota of {} bytes holds no block; give 4K or more, or 0 for no limit", bytes);
  return bytes / kBlockBytes;
}

}  // namespace

VolumeRules::Plan VolumeRules::plan(const VolumeRequest& request) const {
  require_free_volume_name(engine_, request.name);
  if (request.source.has_value() == request.size.disk_bytes.has_value()) {
    throw Error(EINVAL, "a volume is either empty or a clone; give one of --size and --from");
  }
  Plan made{.profile = {.quota_blocks = quota_blocks(request.quota_bytes.value_or(0)),
                        .unix_milliseconds = engine_.clock().wall().time_since_epoch().count()}};
  set_text(made.profile.name, request.name);
  if (!request.source) {
    made.profile.size = plan_disk_size(request.size);
    return made;
  }
  NamedView source = split_export_name(engine_, *request.source);
  const Point* point = source.point.empty() ? nullptr : &snapshots_.find_exact(source.point, source.volume);
  if (point != nullptr) source.point = export_name(*point);
  made.source.emplace(source.volume, point != nullptr ? point->epoch : kLive);
  made.profile.size = point != nullptr ? point->disk_size : volumes_.size(source.volume);
  made.profile.is_clone = 1;
  set_text(made.profile.source, join_export_name(volumes_, source));
  return made;
}

VolumeId VolumeRules::create(Lock& lock, const VolumeRequest& request) {
  Plan made = plan(request);
  // The source's name may have come to mean another volume while the lock was released.
  for (std::optional<VolumeId> settled; settled != made.source.value_or(kLive).volume; made = plan(request)) {
    settled = made.source.value_or(kLive).volume;
    snapshots_.admit_when_settled(lock, *settled, Volumes::kDemandToAdd);
  }
  if (const std::optional<Error> obstacle = volumes_.obstacle(made.source)) throw Error(*obstacle);
  const VolumeId id = volumes_.add(made.profile, made.source);
  engine_.flush_now(lock);
  return id;
}

VolumeId VolumeRules::named(const std::string& name) const {
  if (name.empty()) throw Error(EINVAL, "the volume's name is empty; `logdisk volume list` shows the names");
  return volume_named(volumes_, name);
}

VolumeProfile VolumeRules::changed(const VolumeRequest& request) const {
  VolumeProfile profile = volumes_.find(named(request.name))->profile;
  if (request.size.disk_bytes) profile.size = plan_disk_size(request.size, profile.size);
  if (request.quota_bytes) profile.quota_blocks = quota_blocks(*request.quota_bytes);
  return profile;
}

VolumeId VolumeRules::change(Lock& lock, const VolumeRequest& request) {
  while (!engine_.admit(lock, {})) continue;
  const VolumeId id = named(request.name);
  volumes_.describe(id, changed(request));
  engine_.flush_now(lock);
  return id;
}

void VolumeRules::require_unused(const std::string& name) const {
  const VolumeId id = named(name);
  if (const uint64_t clients = snapshots_.reader_count(id); clients > 0) {
    throw Error(EBUSY, "the volume '{}' has {} connection(s); unmount and detach first, or see `logdisk clients`", name,
                clients);
  }
  if (snapshots_.prepares_rollback(id))
    throw Error(EBUSY, "the volume '{}' is being rolled back; wait for that to end", name);
}

void VolumeRules::require_can_remove(Lock& lock, const std::string& name) {
  snapshots_.await_no_readers(lock, named(name));
  require_unused(name);
}

void VolumeRules::remove(Lock& lock, const std::string& name) {
  while (!engine_.admit(lock, {})) continue;
  require_unused(name);
  volumes_.remove(named(name));
  engine_.flush_now(lock);
}

}  // namespace logdisk

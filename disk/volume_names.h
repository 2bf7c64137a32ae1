// The names of volumes, and how an export's name divides into a volume and one of its points. No name may ever mean two
// things, so whichever would come second is refused. Private to disk/.
#pragma once

#include <string>
#include <string_view>

#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/volume_format.h"
#include "engine/volumes.h"

namespace logdisk {

struct NamedView {
  VolumeId volume;
  // As the main disk's exports are named: empty, a snapshot's name, or `@` and more.
  std::string point;
};

// Throws ENOENT for a missing volume. Whether the point exists is left to the caller.
NamedView split_export_name(Engine& engine, std::string_view text) REQUIRES(engine_lock);
std::string join_export_name(const Volumes& volumes, const NamedView& view) REQUIRES(engine_lock);

// These throw ENOENT. The empty name is the main disk's.
VolumeId volume_named(const Volumes& volumes, std::string_view name) REQUIRES(engine_lock);
const VolumeItem& require_volume(const Volumes& volumes, VolumeId volume) REQUIRES(engine_lock);
// For messages: " of the volume 'a'", or nothing for the main disk.
std::string of_volume(const Volumes& volumes, VolumeId volume) REQUIRES(engine_lock);
Error no_such_snapshot(const Volumes& volumes, VolumeId volume, std::string_view name) REQUIRES(engine_lock);

// These throw EINVAL or EEXIST unless the name may be given now.
void require_free_volume_name(Engine& engine, const std::string& name) REQUIRES(engine_lock);
void require_plain_snapshot_name(const Volumes& volumes, VolumeId volume, const std::string& name)
    REQUIRES(engine_lock);

}  // namespace logdisk

// The rules for named volumes: when one may be created, changed or deleted. Private to disk/.
#pragma once

#include <optional>
#include <string>
#include <tuple>

#include "disk/snapshots.h"
#include "disk/volume_request.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/volume_format.h"
#include "engine/volumes.h"

namespace logdisk {

class VolumeRules {
 public:
  VolumeRules(Engine& engine, Snapshots& snapshots)
      : engine_(engine), volumes_(engine.volumes()), snapshots_(snapshots) {}

  // These throw if create(), change() or remove() would be refused whatever room there is. They change nothing.
  void require_can_create(const VolumeRequest& request) const REQUIRES(engine_lock) { std::ignore = plan(request); }
  void require_can_change(const VolumeRequest& request) const REQUIRES(engine_lock) { std::ignore = changed(request); }
  void require_can_remove(Lock& lock, const std::string& name) REQUIRES(engine_lock);

  // These are durable on return.
  VolumeId create(Lock& lock, const VolumeRequest& request) REQUIRES(engine_lock);
  // Sets the size, the quota or both.
  VolumeId change(Lock& lock, const VolumeRequest& request) REQUIRES(engine_lock);
  void remove(Lock& lock, const std::string& name) REQUIRES(engine_lock);

 private:
  struct Plan {
    VolumeProfile profile;
    std::optional<View> source;
  };

  [[nodiscard]] Plan plan(const VolumeRequest& request) const REQUIRES(engine_lock);
  [[nodiscard]] VolumeProfile changed(const VolumeRequest& request) const REQUIRES(engine_lock);
  [[nodiscard]] VolumeId named(const std::string& name) const REQUIRES(engine_lock);
  void require_unused(const std::string& name) const REQUIRES(engine_lock);

  Engine& engine_;
  Volumes& volumes_;
  Snapshots& snapshots_;
};

}  // namespace logdisk

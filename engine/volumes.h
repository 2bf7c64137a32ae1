// Lists, adds, describes and deletes volumes. Who may do so, and when, is decided in disk/.
// Call Engine::admit() before each change, in the same hold of the lock. A change is durable after the next flush.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/demand.h"
#include "engine/format/format.h"
#include "engine/format/volume_format.h"

namespace logdisk {

struct Core;

class Volumes {
 public:
  // What add() must be admitted for.
  static constexpr Demand kDemandToAdd{.new_pages = 8};

  explicit Volumes(Core& core) : core_(core) {}

  // The main disk, then the named volumes from the oldest on. Remnants count nowhere, unless a method says so.
  [[nodiscard]] std::vector<VolumeId> all() const REQUIRES(engine_lock);
  [[nodiscard]] size_t named_count() const REQUIRES(engine_lock);
  // Null if there is none. The result lasts until the lock is released. The main disk's has an empty profile.
  [[nodiscard]] const VolumeItem* find(VolumeId id) const REQUIRES(engine_lock);
  [[nodiscard]] const VolumeItem* find(std::string_view name) const REQUIRES(engine_lock);
  // The first volume or remnant from `id` on, or null.
  [[nodiscard]] const VolumeItem* first_from(VolumeId id) const REQUIRES(engine_lock);
  // These throw EIO if the volume is gone.
  [[nodiscard]] DiskSize size(VolumeId id) const REQUIRES(engine_lock);
  [[nodiscard]] uint64_t client_bytes(VolumeId id) const REQUIRES(engine_lock);
  [[nodiscard]] bool has_clones(VolumeId id) const REQUIRES(engine_lock);

  // Why no volume can be added now, if a limit forbids it. `source` is what it would be a clone of.
  [[nodiscard]] std::optional<Error> obstacle(std::optional<View> source) const REQUIRES(engine_lock);
  // There must be no obstacle(), and no rollback of the source under way.
  VolumeId add(const VolumeProfile& profile, std::optional<View> source) REQUIRES(engine_lock);
  // The size must not shrink.
  void describe(VolumeId id, const VolumeProfile& profile) REQUIRES(engine_lock);
  // Deletes the volume and its points. The pruner frees the blocks.
  void remove(VolumeId id) REQUIRES(engine_lock);

  // Completes the volume's shared_blocks. That is needed only after a flattening, a repair, or the cloning of a point
  // that lacks its own count. It then reads the maps of all origins.
  void count_shared(Lock& lock, VolumeId id) REQUIRES(engine_lock);

 private:
  Core& core_;
};

}  // namespace logdisk

// Lists, adds, names, deletes and compares the volumes' points. Who may do so, and when, is decided in disk/.
// Call Engine::admit() before each change, in the same hold of the lock. A change is durable after the next flush.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/format/point.h"

namespace logdisk {

struct Core;
struct Timeline;

class Points {
 public:
  explicit Points(Core& core) : core_(core) {}

  // Oldest first, and none if the volume is gone. References and pointers to a point last until the lock is released or
  // the list changes.
  [[nodiscard]] const std::vector<Point>& all(VolumeId volume = kMainDisk) const REQUIRES(engine_lock);
  [[nodiscard]] const Point* find(View point) const REQUIRES(engine_lock);
  [[nodiscard]] const Point* find(std::string_view name, VolumeId volume = kMainDisk) const REQUIRES(engine_lock);
  // These are the counts that limits apply to: the main disk's, or else those of all named volumes together.
  // Pins count in neither.
  [[nodiscard]] size_t named_count(VolumeId volume = kMainDisk) const REQUIRES(engine_lock);
  [[nodiscard]] size_t unnamed_count(VolumeId volume = kMainDisk) const REQUIRES(engine_lock);

  [[nodiscard]] bool disk_changed_since_last(VolumeId volume = kMainDisk) const REQUIRES(engine_lock);
  // Whether the pruner has yet to free what deleted points kept.
  [[nodiscard]] bool pruning_due() const REQUIRES(engine_lock);

  // ---- In these two, kEveryVolume means the main disk and all named volumes, at one instant.

  // Why no point can be added now, if a limit forbids it.
  [[nodiscard]] std::optional<Error> obstacle(VolumeId volume = kMainDisk) const REQUIRES(engine_lock);
  // Ends the epoch in a point. Returns false, and does nothing, if there is an obstacle().
  bool add(const std::string& name, VolumeId volume = kMainDisk) REQUIRES(engine_lock);

  // Turns a recovery point into a named snapshot.
  void give_name(View point, const std::string& name) REQUIRES(engine_lock);
  void forget(std::span<const View> points) REQUIRES(engine_lock);
  // Admits by itself. If that has to wait, it forgets nothing, since the points may have changed; so choose them
  // again. Returns false if none was given.
  bool try_to_forget(Lock& lock, std::span<const View> points) REQUIRES(engine_lock);

  // For each point, the blocks that it alone keeps. It reads every past version of the volume.
  std::map<Epoch, uint64_t> exclusive_blocks(Lock& lock, VolumeId volume = kMainDisk) REQUIRES(engine_lock);
  // Adds to `found` the next ranges in [offset, end) in which `view` differs from its volume's point `since`.
  // Returns where to resume.
  uint64_t changes(Lock& lock, View view, Epoch since, uint64_t offset, uint64_t end, std::vector<Extent>& found)
      REQUIRES(engine_lock);

 private:
  friend class Cuts;

  [[nodiscard]] std::vector<const Timeline*> meant_by(VolumeId volume) const REQUIRES(engine_lock);
  [[nodiscard]] bool has_room(VolumeId volume, size_t named_volumes) const REQUIRES(engine_lock);
  [[nodiscard]] WallTime next_time(VolumeId volume) const REQUIRES(engine_lock);

  Core& core_;
};

}  // namespace logdisk

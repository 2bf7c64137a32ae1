// The rules for snapshots: how points are named and found, and when one may be created, deleted or rolled back to.
// It counts each view's clients, which prevent a rollback of its volume and the deletion of that view.
// A volume that is gone throws ENOENT. Private to disk/.
#pragma once

#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "disk/lineage_keeper.h"
#include "engine/base/engine_lock.h"
#include "engine/base/progress.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/demand.h"
#include "engine/engine.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "engine/points.h"
#include "engine/rollback.h"

namespace logdisk {

// The rest of kMaxPoints is for history.
inline constexpr size_t kMaxSnapshots = kMaxPoints / 2;
// Of all named volumes together.
inline constexpr size_t kMaxVolumeSnapshots = kMaxVolumePoints / 2;

// A snapshot's name, or for a recovery point, `@` and its exact time.
std::string export_name(const Point& point);

class Snapshots {
 public:
  Snapshots(Engine& engine, LineageKeeper& lineage)
      : engine_(engine), lineage_(lineage), points_(engine.points()), rollback_(engine.rollback()) {}

  // `name` is a snapshot's name, or `@` and a time, which means the last point up to then. Throws ENOENT or EINVAL.
  [[nodiscard]] const Point& find(std::string_view name, VolumeId volume = kMainDisk) const REQUIRES(engine_lock);
  // Like find(), but a time must match a point exactly: if the point that the user saw has gone, the one before it must
  // not take its place.
  [[nodiscard]] const Point& find_exact(std::string_view name, VolumeId volume = kMainDisk) const REQUIRES(engine_lock);
  // See Disk.
  [[nodiscard]] bool clock_is_behind(VolumeId volume = kMainDisk) const REQUIRES(engine_lock);

  // These throw if create(), remove() or rollback() would be refused whatever room there is. They change nothing.
  void require_can_create(const std::string& name, const std::optional<std::string>& at, VolumeId volume) const
      REQUIRES(engine_lock);
  void require_can_remove(Lock& lock, const std::string& name, VolumeId volume) REQUIRES(engine_lock);
  void require_can_roll_back(Lock& lock, const std::string& name, VolumeId volume) REQUIRES(engine_lock);

  // These are durable on return. With `at`, create() names the recovery point of that time. Without, it also takes
  // kEveryVolume.
  void create(Lock& lock, const std::string& name, const std::optional<std::string>& at = {},
              VolumeId volume = kMainDisk) REQUIRES(engine_lock);
  void remove(Lock& lock, const std::string& name, VolumeId volume = kMainDisk) REQUIRES(engine_lock);
  // A time in `name` must be exact. With `keep_present`, a recovery point first saves the present state. The rollback
  // is refused unless there is room to finish it.
  // Once it has begun, the volume reads as the target, and a crash or a fault only delays the rest.
  void rollback(Lock& lock, const std::string& name, bool keep_present, const Progress& progress,
                VolumeId volume = kMainDisk) REQUIRES(engine_lock);
  // Whether a rollback to the point is under way, or is being prepared.
  [[nodiscard]] bool is_rollback_target(View point) const REQUIRES(engine_lock);
  [[nodiscard]] bool prepares_rollback(VolumeId volume) const REQUIRES(engine_lock);
  // Finishes any rollback of the volume, and then admits the demand. A point or a clone would otherwise show half of
  // it.
  void admit_when_settled(Lock& lock, VolumeId volume, const Demand& demand) REQUIRES(engine_lock);

  // These count the connections to each view, the live ones included.
  void add_reader(View view) REQUIRES(engine_lock);
  void remove_reader(View view) REQUIRES(engine_lock);
  [[nodiscard]] bool is_read(View view) const REQUIRES(engine_lock) { return readers_.contains(view); }
  // Gives the volume's clients a moment to finish leaving.
  void await_no_readers(Lock& lock, VolumeId volume) REQUIRES(engine_lock);
  // Changes whenever a client connects to a live volume.
  [[nodiscard]] uint64_t writers_seen() const REQUIRES(engine_lock) { return writers_seen_; }
  [[nodiscard]] uint64_t reader_count(VolumeId volume = kEveryVolume) const REQUIRES(engine_lock);

 private:
  [[nodiscard]] const Point& find_time(const std::string& time, VolumeId volume) const REQUIRES(engine_lock) {
    return find(time.starts_with('@') ? time : '@' + time, volume);
  }
  void require_name_free(const std::string& name, VolumeId volume) const REQUIRES(engine_lock);
  void require_unread(const std::string& name, VolumeId volume) const REQUIRES(engine_lock);
  void require_no_readers(VolumeId volume) const REQUIRES(engine_lock);
  void note_writer(VolumeId volume) REQUIRES(engine_lock);
  Rollback::Weight admit_rollback(Lock& lock, View target, const uint64_t& writers) REQUIRES(engine_lock);

  Engine& engine_;
  LineageKeeper& lineage_;
  Points& points_;
  Rollback& rollback_;
  // The points for which a rollback is being prepared. Each counts the connections to its live volume, and the other
  // rollbacks of it: either may have changed what it must undo.
  std::multimap<View, uint64_t> targets_ GUARDED_BY(engine_lock);
  uint64_t writers_seen_ GUARDED_BY(engine_lock) = 0;
  std::map<View, uint64_t> readers_ GUARDED_BY(engine_lock);
  std::condition_variable reader_left_;
};

}  // namespace logdisk

// The automatic recovery points of all volumes: takes them, thins them with age, and gives them up when room is short.
// Private to disk/.
#pragma once

#include <cstddef>
#include <optional>
#include <span>
#include <vector>

#include "disk/settings.h"
#include "disk/snapshots.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/point.h"
#include "engine/points.h"

namespace logdisk {

class History {
 public:
  History(Engine& engine, Snapshots& snapshots, const Settings& settings);

  // Does whatever is due. Returns whether there was something.
  bool step(Lock& lock) REQUIRES(engine_lock);
  // Drops the oldest recovery points so that a write can go on. Points that clients are reading go only if no other is
  // left. Returns false if there is none to drop. kEveryVolume means those of the main disk too.
  bool give_way(Lock& lock, VolumeId volume = kEveryVolume) REQUIRES(engine_lock);

  [[nodiscard]] bool enabled() const { return span_.value_or(Duration{}) > Duration{}; }
  // Whether history is enabled or recovery points exist, as when a command opens an image whose server kept history.
  [[nodiscard]] bool in_use() const REQUIRES(engine_lock) { return enabled() || point_count() > 0; }
  // How long step() may be left uncalled if nothing is written.
  [[nodiscard]] Duration patience() const REQUIRES(engine_lock);

 private:
  [[nodiscard]] size_t point_count() const REQUIRES(engine_lock) {
    return points_.unnamed_count() + points_.unnamed_count(kEveryVolume);
  }
  [[nodiscard]] bool has_changes() const REQUIRES(engine_lock);
  [[nodiscard]] bool point_due() const REQUIRES(engine_lock);
  bool take_points(Lock& lock) REQUIRES(engine_lock);
  [[nodiscard]] bool crowded() const REQUIRES(engine_lock);
  [[nodiscard]] std::vector<View> surplus() const REQUIRES(engine_lock);
  [[nodiscard]] std::vector<View> oldest(std::span<const VolumeId> volumes, bool even_if_read) const
      REQUIRES(engine_lock);
  [[nodiscard]] std::vector<View> outdated() const REQUIRES(engine_lock);
  void add_outdated(VolumeId volume, std::vector<View>& chosen) const REQUIRES(engine_lock);
  [[nodiscard]] bool may_drop(VolumeId volume, const Point& point, bool even_if_read) const REQUIRES(engine_lock);

  Engine& engine_;
  Snapshots& snapshots_;
  Points& points_;
  const std::optional<Duration> span_;
  const Duration interval_;
  // Readings of Clock::elapsed().
  std::optional<Duration> last_point_ GUARDED_BY(engine_lock);
  std::optional<Duration> last_thinning_ GUARDED_BY(engine_lock);
};

}  // namespace logdisk

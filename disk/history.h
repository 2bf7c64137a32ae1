// Automatic recovery points: takes them, thins them with age, and gives them up when room is short.
// The engine's lock guards it.
#pragma once

#include "disk/settings.h"
#include "disk/snapshots.h"

namespace logdisk {

class History {
 public:
  History(Engine& engine, Snapshots& snapshots, const Settings& settings);

  // Does whatever is due. Returns whether there was something.
  bool step(Lock& lock);
  // Drops the oldest points so that a write can go on, even those being read if no other is left.
  // Returns false if there are none.
  bool give_way(Lock& lock);

  [[nodiscard]] bool enabled() const { return span_.value_or(Duration{}) > Duration{}; }
  // Also true for a command on an image that is not being served, if its server kept history.
  [[nodiscard]] bool in_use() const { return enabled() || points_.size() > engine_.tables.catalog.named_count(); }
  // How long step() may be left uncalled if nothing is written.
  [[nodiscard]] Duration patience() const;

 private:
  [[nodiscard]] bool point_due() const;
  [[nodiscard]] bool crowded() const;
  [[nodiscard]] std::vector<Epoch> oldest(bool even_if_read) const;
  [[nodiscard]] std::vector<Epoch> outdated() const;
  [[nodiscard]] bool may_drop(const Point& point, bool even_if_read) const;
  bool forget(Lock& lock, const std::vector<Epoch>& points);

  Engine& engine_;
  Snapshots& snapshots_;
  const std::vector<Point>& points_;
  std::optional<Duration> span_;
  Duration interval_;
  std::optional<Duration> last_point_;  // On the clock that never steps.
  std::optional<Duration> last_thinning_;
};

}  // namespace logdisk

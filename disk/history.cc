#include "disk/history.h"

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thinning.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/figures.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"

namespace logdisk {
namespace {

constexpr size_t kMaxDropsAtOnce = 1024;
constexpr size_t kMaxVolumeHistory = kMaxVolumePoints - kMaxVolumeSnapshots;
constexpr Duration kExpiryCheck = std::chrono::minutes(1);

}  // namespace

History::History(Engine& engine, Snapshots& snapshots, const Settings& settings)
    : engine_(engine),
      snapshots_(snapshots),
      points_(engine.points()),
      span_(settings.history),
      interval_(settings.history_interval) {}

bool History::step(Lock& lock) {
  const Duration now = engine_.clock().elapsed();
  if (points_.pruning_due()) {
    // Drop no more points yet: the space that the last drop frees is known only after pruning.
    last_thinning_ = now;
  } else if (points_.try_to_forget(lock, surplus())) {
    return true;
  } else if (span_ && (!last_thinning_ || now - *last_thinning_ >= interval_)) {
    if (points_.try_to_forget(lock, outdated())) return true;
    last_thinning_ = now;
  }
  if (!point_due()) return false;
  if (take_points(lock)) last_point_ = now;
  return true;
}

// Returns false if it had to wait, and has not been through all volumes.
bool History::take_points(Lock& lock) {
  for (const VolumeId volume : engine_.volumes().all()) {
    const std::optional<View> restoring = engine_.rollback().target();
    if (!points_.disk_changed_since_last(volume) || (restoring && restoring->volume == volume)) continue;
    if (!engine_.admit(lock, {})) return false;
    const size_t limit = volume == kMainDisk ? kMaxPoints - kMaxSnapshots : kMaxVolumeHistory;
    if (points_.unnamed_count(volume) < limit) points_.add({}, volume);
  }
  return true;
}

bool History::give_way(Lock& lock, VolumeId volume) {
  const std::vector<VolumeId> volumes = volume == kEveryVolume ? engine_.volumes().all() : std::vector{volume};
  return points_.try_to_forget(lock, oldest(volumes, false)) || points_.try_to_forget(lock, oldest(volumes, true));
}

Duration History::patience() const {
  if (enabled() && last_point_ && has_changes()) return *last_point_ + interval_ - engine_.clock().elapsed();
  return span_ && point_count() > 0 ? std::clamp(*span_, interval_, std::max(interval_, kExpiryCheck))
                                    : std::chrono::hours(24);
}

bool History::has_changes() const {
  return std::ranges::any_of(engine_.volumes().all(), [&](VolumeId volume) REQUIRES(engine_lock) {
    return points_.disk_changed_since_last(volume);
  });
}

bool History::point_due() const {
  return enabled() && (!last_point_ || engine_.clock().elapsed() - *last_point_ >= interval_) && has_changes();
}

// Whether points must be dropped for space. History stops well short of a full store, where cleaning would be slow.
bool History::crowded() const {
  const Space space = engine_.space();
  const uint64_t capacity = space.capacity_blocks;
  const uint64_t live = space.live_blocks;
  return space.used_blocks > std::max(capacity / 8 * 7, live + excess(capacity, live) / 3);
}

// The points to drop now for want of space, or so that each named volume can have its next one.
std::vector<View> History::surplus() const {
  const bool too_many = points_.unnamed_count(kEveryVolume) + engine_.volumes().named_count() > kMaxVolumeHistory;
  const bool too_large = crowded() && point_count() > 0;
  if (!too_many && !too_large) return {};
  const std::vector<VolumeId> volumes = engine_.volumes().all();
  return oldest(std::span(volumes).subspan(too_large ? 0 : 1), false);
}

std::vector<View> History::oldest(std::span<const VolumeId> volumes, bool even_if_read) const {
  std::vector<std::pair<WallTime, View>> candidates;
  for (const VolumeId volume : volumes) {
    for (const Point& point : points_.all(volume)) {
      if (may_drop(volume, point, even_if_read)) candidates.emplace_back(point.time, View(volume, point.epoch));
    }
  }
  std::ranges::sort(candidates);
  // Several at once, since a writer may be waiting and one point often frees little.
  std::vector<View> chosen(std::min({kMaxDropsAtOnce, candidates.size() / 16 + 1, candidates.size()}));
  for (size_t i = 0; i < chosen.size(); ++i) chosen[i] = candidates[i].second;
  return chosen;
}

std::vector<View> History::outdated() const {
  std::vector<View> chosen;
  for (const VolumeId volume : engine_.volumes().all()) add_outdated(volume, chosen);
  return chosen;
}

void History::add_outdated(VolumeId volume, std::vector<View>& chosen) const {
  const WallTime now = engine_.clock().wall();
  const std::vector<Point>& points = points_.all(volume);
  std::optional<WallTime> before;
  for (auto point = points.begin(); point != points.end() && chosen.size() < kMaxDropsAtOnce; ++point) {
    if (point->is_pin) continue;
    const auto after = std::ranges::find(point + 1, points.end(), false, &Point::is_pin);
    const bool outdated = !enabled() || (after != points.end() && is_outdated(before, after->time, now, *span_));
    if (outdated && may_drop(volume, *point, false)) {
      chosen.emplace_back(volume, point->epoch);
    } else {
      before = point->time;
    }
  }
}

bool History::may_drop(VolumeId volume, const Point& point, bool even_if_read) const {
  const View view(volume, point.epoch);
  return point.is_history() && !snapshots_.is_rollback_target(view) && (even_if_read || !snapshots_.is_read(view));
}

}  // namespace logdisk

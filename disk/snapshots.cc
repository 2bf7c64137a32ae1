#include "disk/snapshots.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstdint>
#include <exception>
#include <iterator>
#include <optional>
#include <string>
#include <string_view>
#include <tuple>
#include <utility>
#include <vector>

#include "disk/volume_names.h"
#include "engine/base/at_exit.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/progress.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "engine/demand.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/volumes.h"

namespace logdisk {
namespace {

// A client's disconnection reaches us a moment after the client has gone.
constexpr Duration kDisconnectGrace = std::chrono::seconds(1);

void require_good_name(const std::string& name) {
  if (name.empty() || name.size() > kMaxNameBytes || name.starts_with('@') || escape_controls(name) != name) {
    throw Error(EINVAL, "'{}' cannot name a snapshot; use 1 to {} bytes, without control characters or a leading @",
                name, kMaxNameBytes);
  }
}

}  // namespace

std::string export_name(const Point& point) { return point.name.empty() ? '@' + format_time(point.time) : point.name; }

const Point& Snapshots::find(std::string_view name, VolumeId volume) const {
  require_volume(engine_.volumes(), volume);
  if (!name.starts_with('@')) {
    if (const Point* point = points_.find(name, volume)) return *point;
    throw no_such_snapshot(engine_.volumes(), volume, name);
  }
  const WallTime time = parse_time(name.substr(1), engine_.clock().wall());
  const std::vector<Point>& points = points_.all(volume);
  const auto oldest = std::ranges::find(points, false, &Point::is_pin);
  if (oldest == points.end())
    throw Error(ENOENT, "{} has no history; serve it with history=24h to keep some",
                volume ? fmt::format("the volume '{}'", join_export_name(engine_.volumes(), {volume})) : "the disk");
  if (time < oldest->time) {
    throw Error(ENOENT, "@{} is before the oldest recovery point; give @{} or later", format_time(time),
                format_time(oldest->time));
  }
  auto found = std::prev(std::ranges::upper_bound(oldest, points.end(), time, {}, &Point::time));
  while (found->is_pin) --found;
  return *found;
}

const Point& Snapshots::find_exact(std::string_view name, VolumeId volume) const {
  const Point& point = find(name, volume);
  if (name.starts_with('@') && point.time != parse_time(name.substr(1), engine_.clock().wall())) {
    throw Error(ENOENT,
                "no recovery point has exactly the time {}; `logdisk snapshot list --history` shows those that remain",
                name);
  }
  return point;
}

bool Snapshots::clock_is_behind(VolumeId volume) const {
  const std::vector<Point>& points = points_.all(volume);
  // Points that follow each other quickly are stamped a few milliseconds ahead.
  return !points.empty() && points.back().time > engine_.clock().wall() + std::chrono::seconds(1);
}

void Snapshots::require_name_free(const std::string& name, VolumeId volume) const {
  const Volumes& volumes = engine_.volumes();
  require_volume(volumes, volume);
  if (points_.find(name, volume) != nullptr) {
    throw Error(EEXIST, "the snapshot '{}'{} exists; delete it or choose another name", name,
                of_volume(volumes, volume));
  }
  require_plain_snapshot_name(volumes, volume, name);
}

void Snapshots::require_can_create(const std::string& name, const std::optional<std::string>& at,
                                   VolumeId volume) const {
  require_good_name(name);
  const std::vector<VolumeId> chosen = volume == kEveryVolume ? engine_.volumes().all() : std::vector{volume};
  for (const VolumeId each : chosen) require_name_free(name, each);
  const bool with_main = chosen.front() == kMainDisk;
  if (with_main && points_.named_count() >= kMaxSnapshots)
    throw Error(ENOSPC, "the limit is {} snapshots; delete one", kMaxSnapshots);
  if (points_.named_count(kEveryVolume) + chosen.size() - (with_main ? 1 : 0) > kMaxVolumeSnapshots) {
    throw Error(ENOSPC, "the limit is {} snapshots of all volumes together; delete some", kMaxVolumeSnapshots);
  }
  if (at && !find_time(*at, volume).name.empty())
    throw Error(EEXIST, "that point is already the snapshot '{}'; use that name", find_time(*at, volume).name);
}

void Snapshots::require_can_remove(Lock& lock, const std::string& name, VolumeId volume) {
  if (name.starts_with('@')) throw Error(EINVAL, "recovery points expire by themselves; give a snapshot's name");
  reader_left_.wait_for(lock, kDisconnectGrace, [&]() REQUIRES(engine_lock) {
    return !is_read({volume, find(name, volume).epoch});
  });
  require_unread(name, volume);
}

void Snapshots::await_no_readers(Lock& lock, VolumeId volume) {
  reader_left_.wait_for(lock, kDisconnectGrace, [&]() REQUIRES(engine_lock) { return reader_count(volume) == 0; });
}

void Snapshots::require_can_roll_back(Lock& lock, const std::string& name, VolumeId volume) {
  await_no_readers(lock, volume);
  std::ignore = find_exact(name, volume);
  require_no_readers(volume);
}

void Snapshots::require_unread(const std::string& name, VolumeId volume) const {
  if (is_read({volume, find(name, volume).epoch}))
    throw Error(EBUSY, "the snapshot '{}' is being read; disconnect its clients first, which `logdisk clients` lists",
                name);
}

void Snapshots::require_no_readers(VolumeId volume) const {
  if (reader_count(volume) == 0) return;
  throw Error(
      EBUSY,
      "a rollback would change the disk under {} connection(s); unmount and detach first, or see `logdisk clients`",
      reader_count(volume));
}

void Snapshots::create(Lock& lock, const std::string& name, const std::optional<std::string>& at, VolumeId volume) {
  admit_when_settled(lock, volume, {});
  require_can_create(name, at, volume);
  if (at) {
    points_.give_name({volume, find_time(*at, volume).epoch}, name);
  } else if (!points_.add(name, volume)) {
    throw Error(points_.obstacle(volume).value());
  }
  engine_.flush_now(lock);
}

void Snapshots::remove(Lock& lock, const std::string& name, VolumeId volume) {
  require_can_remove(lock, name, volume);
  // Wait for a rollback only if this point is its target: the rollback may need the room of any other point.
  do {
    if (View(volume, find(name, volume).epoch) == rollback_.target()) rollback_.finish(lock, ignore_progress);
  } while (!engine_.admit(lock, {}));
  require_unread(name, volume);
  const View point(volume, find(name, volume).epoch);
  if (is_rollback_target(point))
    throw Error(EBUSY, "the disk is being rolled back to '{}'; wait for that to end", name);
  points_.forget({&point, 1});
  engine_.flush_now(lock);
}

void Snapshots::rollback(Lock& lock, const std::string& name, bool keep_present, const Progress& progress,
                         VolumeId volume) {
  require_can_roll_back(lock, name, volume);
  {
    const auto target = targets_.emplace(View(volume, find_exact(name, volume).epoch), 0);
    const AtExit done([&]() REQUIRES(engine_lock) { targets_.erase(target); });
    const Rollback::Weight weight = admit_rollback(lock, target->first, target->second);
    if (keep_present && points_.disk_changed_since_last(volume)) points_.add({}, volume);
    rollback_.begin(target->first, weight);
    if (volume == kMainDisk) lineage_.note_rollback();
    note_writer(volume);
  }
  engine_.flush_now(lock);
  try {
    rollback_.finish(lock, progress);
  } catch (const std::exception& error) {
    throw Error(code_of(error), "the disk is rolled back, but takes writes only once this has passed: {}",
                error.what());
  }
}

// Returns with the room set aside, no client attached and no other rollback under way.
Rollback::Weight Snapshots::admit_rollback(Lock& lock, View target, const uint64_t& writers) {
  Rollback::Weight weight;
  for (std::optional<uint64_t> weighed;;) {
    while (rollback_.target()) rollback_.finish(lock, ignore_progress);
    require_no_readers(target.volume);
    if (std::exchange(weighed, writers) != writers) {
      weight = rollback_.weigh(lock, target);
      continue;
    }
    try {
      if (engine_.admit(lock, weight.demand())) return weight;
    } catch (const Error& error) {
      if (error.code() != ENOSPC || engine_.space().host_full) throw;
      throw Error(ENOSPC, "the store is too full to record the rollback; delete a snapshot, or {}",
                  engine_.geometry().sizes().how_to_get_room());
    }
  }
}

bool Snapshots::is_rollback_target(View point) const { return point == rollback_.target() || targets_.contains(point); }

bool Snapshots::prepares_rollback(VolumeId volume) const {
  return std::ranges::any_of(targets_, [&](const auto& target) { return target.first.volume == volume; });
}

void Snapshots::admit_when_settled(Lock& lock, VolumeId volume, const Demand& demand) {
  const auto is_unsettled = [&]() REQUIRES(engine_lock) {
    return rollback_.target() && (volume == kEveryVolume || rollback_.target()->volume == volume);
  };
  do {
    if (is_unsettled()) rollback_.finish(lock, ignore_progress);
  } while (!engine_.admit(lock, demand) || is_unsettled());
}

void Snapshots::note_writer(VolumeId volume) {
  ++writers_seen_;
  for (auto& [target, writers] : targets_) writers += target.volume == volume ? 1 : 0;
}

void Snapshots::add_reader(View view) {
  ++readers_[view];
  if (view.is_live()) note_writer(view.volume);
}

void Snapshots::remove_reader(View view) {
  if (--readers_[view] == 0) readers_.erase(view);
  reader_left_.notify_all();
}

uint64_t Snapshots::reader_count(VolumeId volume) const {
  const bool of_all = volume == kEveryVolume;
  const auto end = readers_.upper_bound(volume);
  uint64_t count = 0;
  for (auto each = of_all ? readers_.begin() : readers_.lower_bound({volume, {}}); each != end; ++each)
    count += each->second;
  return count;
}

}  // namespace logdisk

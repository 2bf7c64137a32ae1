#include "disk/snapshots.h"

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

#include "engine/base/at_exit.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/progress.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/point.h"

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

const Point& Snapshots::find(std::string_view name) const {
  if (!name.starts_with('@')) {
    if (const Point* point = points_.find(name)) return *point;
    throw Error(ENOENT, "there is no snapshot '{}'; `logdisk snapshot list` shows those there are", name);
  }
  const WallTime time = parse_time(name.substr(1), engine_.clock().wall());
  const std::vector<Point>& points = points_.all();
  if (points.empty()) throw Error(ENOENT, "the disk has no history; serve it with history=24h to keep some");
  const auto later = std::ranges::upper_bound(points, time, {}, &Point::time);
  if (later == points.begin()) {
    throw Error(ENOENT, "@{} is before the oldest recovery point; give @{} or later", format_time(time),
                format_time(points.front().time));
  }
  return *std::prev(later);
}

const Point& Snapshots::find_exact(std::string_view name) const {
  const Point& point = find(name);
  if (name.starts_with('@') && point.time != parse_time(name.substr(1), engine_.clock().wall())) {
    throw Error(ENOENT,
                "no recovery point has exactly the time {}; `logdisk snapshot list --history` shows those that remain",
                name);
  }
  return point;
}

bool Snapshots::clock_is_behind() const {
  // Points that follow each other quickly are stamped a few milliseconds ahead.
  return !points_.all().empty() && points_.all().back().time > engine_.clock().wall() + std::chrono::seconds(1);
}

void Snapshots::require_can_create(const std::string& name, const std::optional<std::string>& at) const {
  require_good_name(name);
  if (points_.find(name) != nullptr)
    throw Error(EEXIST, "the snapshot '{}' exists; delete it or choose another name", name);
  if (points_.named_count() >= kMaxSnapshots)
    throw Error(ENOSPC, "the limit is {} snapshots; delete one", kMaxSnapshots);
  if (at && !find_time(*at).name.empty())
    throw Error(EEXIST, "that point is already the snapshot '{}'; use that name", find_time(*at).name);
}

void Snapshots::require_can_remove(Lock& lock, const std::string& name) {
  if (name.starts_with('@')) throw Error(EINVAL, "recovery points expire by themselves; give a snapshot's name");
  reader_left_.wait_for(lock, kDisconnectGrace, [&]() REQUIRES(engine_lock) { return !is_read(find(name).epoch); });
  require_unread(name);
}

void Snapshots::require_can_roll_back(Lock& lock, const std::string& name) {
  reader_left_.wait_for(lock, kDisconnectGrace, [&]() REQUIRES(engine_lock) { return readers_.empty(); });
  std::ignore = find_exact(name);
  require_no_readers();
}

void Snapshots::require_unread(const std::string& name) const {
  if (is_read(find(name).epoch))
    throw Error(EBUSY, "the snapshot '{}' is being read; disconnect its clients first, which `logdisk clients` lists",
                name);
}

void Snapshots::require_no_readers() const {
  if (readers_.empty()) return;
  throw Error(
      EBUSY,
      "a rollback would change the disk under {} connection(s); unmount and detach first, or see `logdisk clients`",
      reader_count());
}

void Snapshots::create(Lock& lock, const std::string& name, const std::optional<std::string>& at) {
  admit(lock);
  require_can_create(name, at);
  if (at) {
    points_.give_name(find_time(*at).epoch, name);
  } else if (!points_.add(name)) {
    throw Error(points_.obstacle().value());
  }
  engine_.flush_now(lock);
}

void Snapshots::remove(Lock& lock, const std::string& name) {
  require_can_remove(lock, name);
  // Wait for a rollback only if this point is its target: the rollback may need the room of any other point.
  do {
    if (find(name).epoch == rollback_.target()) rollback_.finish(lock, ignore_progress);
  } while (!engine_.admit(lock, {}));
  require_unread(name);
  if (is_rollback_target(find(name).epoch)) {
    throw Error(EBUSY, "the disk is being rolled back to '{}'; wait for that to end", name);
  }
  points_.forget({&find(name).epoch, 1});
  engine_.flush_now(lock);
}

void Snapshots::rollback(Lock& lock, const std::string& name, bool keep_present, const Progress& progress) {
  require_can_roll_back(lock, name);
  {
    const auto target = targets_.insert(find_exact(name).epoch);
    const AtExit done([&]() REQUIRES(engine_lock) { targets_.erase(target); });
    const Rollback::Weight weight = admit_rollback(lock, *target);
    if (keep_present && points_.disk_changed_since_last()) points_.add({});
    rollback_.begin(*target, weight);
    lineage_.note_rollback();
    ++writers_seen_;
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
Rollback::Weight Snapshots::admit_rollback(Lock& lock, Epoch target) {
  Rollback::Weight weight;
  for (std::optional<uint64_t> weighed;;) {
    while (rollback_.target()) rollback_.finish(lock, ignore_progress);
    require_no_readers();
    if (std::exchange(weighed, writers_seen_) != writers_seen_) {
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

bool Snapshots::is_rollback_target(Epoch point) const {
  return point == rollback_.target() || targets_.contains(point);
}

void Snapshots::add_reader(Epoch view) {
  ++readers_[view];
  if (view == kLive) ++writers_seen_;
}

void Snapshots::remove_reader(Epoch view) {
  if (--readers_[view] == 0) readers_.erase(view);
  reader_left_.notify_all();
}

uint64_t Snapshots::reader_count() const {
  uint64_t count = 0;
  for (const auto& [view, readers] : readers_) count += readers;
  return count;
}

// Finishes any rollback before admitting a new point, which would otherwise show half of the rollback.
void Snapshots::admit(Lock& lock) {
  do {
    rollback_.finish(lock, ignore_progress);
  } while (!engine_.admit(lock, {}) || rollback_.target());
}

}  // namespace logdisk

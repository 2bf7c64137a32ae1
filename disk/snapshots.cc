#include "disk/snapshots.h"

#include <algorithm>

#include "disk/timestamps.h"
#include "engine/error.h"
#include "engine/logging.h"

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

const Point& Snapshots::find(std::string_view name) const {
  if (!name.starts_with('@')) {
    if (const Point* point = catalog_.find(name)) return *point;
    throw Error(ENOENT, "there is no snapshot '{}'; `logdisk snapshot list` shows those there are", name);
  }
  const WallTime time = parse_time(name.substr(1), engine_.clock.wall());
  const std::vector<Point>& points = catalog_.points();
  if (points.empty()) throw Error(ENOENT, "the disk has no history; serve it with history=24h to keep some");
  const auto later = std::ranges::upper_bound(points, time, {}, &Point::time);
  if (later == points.begin()) {
    throw Error(ENOENT, "{} is before the oldest recovery point; give {} or later", format_time(time),
                format_time(points.front().time));
  }
  return *std::prev(later);
}

const Point& Snapshots::find_exact(std::string_view name) const {
  const Point& point = find(name);
  if (name.starts_with('@') && point.time != parse_time(name.substr(1), engine_.clock.wall())) {
    throw Error(ENOENT,
                "no recovery point has exactly the time {}; `logdisk snapshot list --history` shows those that remain",
                name);
  }
  return point;
}

void Snapshots::create(Lock& lock, const std::string& name, const std::optional<std::string>& at) {
  require_good_name(name);
  admit(lock);
  if (catalog_.find(name) != nullptr)
    throw Error(EEXIST, "the snapshot '{}' exists; delete it or choose another name", name);
  if (catalog_.named_count() >= kMaxSnapshots)
    throw Error(ENOSPC, "the limit is {} snapshots; delete one", kMaxSnapshots);
  if (at) {
    const Point& point = find(at->starts_with('@') ? *at : '@' + *at);
    if (!point.name.empty()) throw Error(EEXIST, "that point is already the snapshot '{}'; use that name", point.name);
    std::vector<Entry> entries = name_entries(point.epoch, name);
    engine_.commit(entries);
  } else if (!add_point(name)) {
    throw Error(ENOSPC, "the store is too full for a snapshot; trim the disk, or use `logdisk resize --store-size`");
  }
  engine_.log.flush(lock);
}

bool Snapshots::add_point(const std::string& name) {
  const std::vector<Point>& points = catalog_.points();
  if (points.empty() && engine_.tables.segments.used_blocks() > engine_.capacity_blocks(true)) return false;
  // Times must rise with epochs, even if the clock steps back.
  const WallTime time =
      std::max(engine_.clock.wall(), points.empty() ? WallTime() : points.back().time + std::chrono::milliseconds(1));
  const Epoch epoch = engine_.tables.totals.epoch;
  std::vector<Entry> entries = name_entries(epoch, name);
  entries.insert(entries.begin(), {.kind = EntryKind::kPoint,
                                   .word = epoch.value,
                                   .lba = {engine_.geometry.disk_blocks},
                                   .operand = static_cast<uint64_t>(time.time_since_epoch().count())});
  engine_.commit(entries);
  return true;
}

void Snapshots::remove(Lock& lock, const std::string& name) {
  if (name.starts_with('@')) throw Error(EINVAL, "recovery points expire by themselves; give a snapshot's name");
  const auto in_use = [&] { return is_read(find(name).epoch); };
  reader_left_.wait_for(lock, kDisconnectGrace, [&] { return !in_use(); });
  admit(lock);
  if (in_use()) throw Error(EBUSY, "the snapshot '{}' is being read; disconnect its clients first", name);
  Entry entry{.kind = EntryKind::kForget, .word = find(name).epoch.value};
  engine_.commit({&entry, 1});
  engine_.log.flush(lock);
}

void Snapshots::rollback(Lock& lock, const std::string& name, bool keep_present, const Progress& progress) {
  reader_left_.wait_for(lock, kDisconnectGrace, [&] { return readers_.empty(); });
  require_room_for_rollback(lock, find_exact(name).epoch);
  admit(lock);
  Entry entry{.kind = EntryKind::kRollback, .word = find_exact(name).epoch.value};
  if (!readers_.empty()) {
    throw Error(EBUSY, "a rollback would change the disk under {} connection(s); unmount and detach first",
                reader_count());
  }
  if (keep_present && engine_.tables.totals.changed != 0 && catalog_.points().size() < kMaxPoints) add_point({});
  engine_.commit({&entry, 1});
  finish_rollback(lock, progress);
}

// Each block that it replaces may become a version. Usually the room kept for trimming covers them all.
void Snapshots::require_room_for_rollback(Lock& lock, Epoch target) {
  Tables& tables = engine_.tables;
  if (engine_.has_room_for_versions(tables.totals.live_blocks)) return;
  uint64_t replaced = 0;
  const Lba end{engine_.geometry.disk_blocks};
  for (Lba lba; (lba = tables.map.skip_unmapped(lba, end)) < end; engine_.yield(lock)) {
    for (const Lba stop = std::min(end, lba + kMappingsPerPage); lba < stop; ++lba) {
      const Pba place = tables.map.get(lba).place();
      replaced += place && place != tables.resolve(target, lba).place() ? 1 : 0;
    }
  }
  if (!engine_.has_room_for_versions(replaced)) {
    throw Error(
        ENOSPC,
        "the store is too full to record the rollback; delete a snapshot, or use `logdisk resize --store-size`");
  }
}

void Snapshots::finish_rollback(Lock& lock, const Progress& progress) {
  Tables& tables = engine_.tables;
  const Epoch target = tables.totals.restoring;
  if (!target) return;
  const uint64_t step = std::min(kMappingsPerPage, engine_.geometry.longest_write_blocks());
  // Two threads may do this at once. Each step is harmless twice, and whoever ends first ends it for both.
  for (Lba lba; tables.totals.restoring == target;) {
    if (!engine_.admit(lock, {.new_versions = step, .refusable = false})) continue;
    const Lba end{engine_.geometry.disk_blocks};
    lba = tables.skip_unmapped(target, lba, end);
    const uint64_t count = std::min(step, end - lba);
    Entry entry =
        count > 0 ? Entry{.kind = EntryKind::kRestore, .lba = lba, .operand = count} : Entry{EntryKind::kRollback};
    bool differs = count == 0;
    for (; lba < entry.lba + count; ++lba)
      differs |= tables.resolve(target, lba).place() != tables.map.get(lba).place();
    if (differs) engine_.commit({&entry, 1});
    engine_.yield(lock);
    const Unlocked unlocked(lock);
    progress(byte_offset(lba), byte_offset(end));
  }
  engine_.log.flush(lock);
}

std::map<Epoch, uint64_t> Snapshots::exclusive_blocks(Lock& lock) {
  Tables& tables = engine_.tables;
  std::map<Epoch, uint64_t> blocks;
  uint64_t visited = 0;
  for (auto next = tables.versions.seek({}); next; next = tables.versions.seek(next->lba + 1)) {
    // After a rollback, several versions and the live disk can share a place.
    std::map<Pba, std::pair<size_t, Epoch>> holders;
    for (const Version& version : tables.versions.versions_of(next->lba)) {
      const std::span<const Point> showing = catalog_.showing(version.birth, version.death);
      if (!showing.empty()) holders[version.place] = {holders[version.place].first + showing.size(), showing[0].epoch};
    }
    holders.erase(tables.map.get(next->lba).place());
    for (const auto& [place, holder] : holders) blocks[holder.second] += holder.first == 1 ? 1 : 0;
    if (++visited % 16 == 0) engine_.yield(lock);
  }
  return blocks;
}

uint64_t Snapshots::changes(Lock& lock, Epoch view, Epoch since, uint64_t offset, uint64_t end,
                            std::vector<Extent>& found) {
  constexpr int kPagesPerCall = 64;
  Tables& tables = engine_.tables;
  require_within(engine_.geometry, 0, end);
  const Lba last{end / kBlockBytes};
  Lba lba{std::min(offset, end) / kBlockBytes};
  for (int page = 0; page < kPagesPerCall && lba < last; ++page) {
    lba = tables.skip_unmapped(view, lba, last);
    if (lba == last) break;
    const uint64_t count = std::min(kMappingsPerPage, last - lba);
    tables.map.prefetch(lock, lba, count);
    require_view(engine_, view);
    require_view(engine_, since);
    for (const Lba stop = lba + count; lba < stop; ++lba) {
      const Pba place = tables.resolve(view, lba).place();
      if (place == tables.resolve(since, lba).place() && place != kLostPlace) continue;
      const bool has_data = static_cast<bool>(place);
      if (found.empty() || found.back().has_data != has_data ||
          found.back().offset + found.back().bytes != byte_offset(lba)) {
        found.push_back({byte_offset(lba), 0, has_data});
      }
      found.back().bytes += kBlockBytes;
    }
    engine_.yield(lock);
  }
  return byte_offset(lba);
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

// Nothing about points may change in the middle of a rollback.
void Snapshots::admit(Lock& lock) {
  do {
    finish_rollback(lock, ignore_progress);
  } while (!engine_.admit(lock, {}) || engine_.tables.totals.restoring);
}

}  // namespace logdisk

#include "engine/points.h"

#include <algorithm>
#include <bit>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "engine/lookup.h"
#include "engine/tables/block_map.h"
#include "engine/tables/catalog.h"
#include "engine/tables/entries.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"
#include "engine/tables/timelines.h"
#include "engine/tables/version_tree.h"
#include "engine/tables/volume_table.h"

namespace logdisk {
namespace {

constexpr size_t kVersionsPerStep = 512;

}  // namespace

const std::vector<Point>& Points::all(VolumeId volume) const {
  static const std::vector<Point> none;
  const Timeline* timeline = core_.tables.timelines.find(volume);
  return timeline != nullptr ? timeline->catalog.points() : none;
}

const Point* Points::find(View point) const {
  const Timeline* timeline = core_.tables.timelines.find(point.volume);
  return timeline != nullptr ? timeline->catalog.find(point.epoch) : nullptr;
}

const Point* Points::find(std::string_view name, VolumeId volume) const {
  const Timeline* timeline = core_.tables.timelines.find(volume);
  return timeline != nullptr ? timeline->catalog.find(name) : nullptr;
}

size_t Points::named_count(VolumeId volume) const {
  return volume == kMainDisk ? core_.tables.main().catalog.named_count() : core_.tables.timelines.snapshot_count();
}

size_t Points::unnamed_count(VolumeId volume) const {
  const Timelines& timelines = core_.tables.timelines;
  return volume == kMainDisk ? std::ranges::count_if(all(), &Point::is_history)
                             : timelines.point_count() - timelines.snapshot_count() - timelines.pin_count();
}

bool Points::disk_changed_since_last(VolumeId volume) const {
  return core_.tables.timelines.at(volume).changed != Changed::kBeforeLastPoint;
}

bool Points::pruning_due() const { return !core_.tables.timelines.unpruned.empty(); }

std::vector<const Timeline*> Points::meant_by(VolumeId volume) const {
  if (volume != kEveryVolume) return {&require_volume(core_, volume)};
  std::vector<const Timeline*> found;
  for (const Timeline& timeline : core_.tables.timelines.all()) {
    if (timeline.deleted == 0) found.push_back(&timeline);
  }
  return found;
}

// The first point lowers the capacity, by the room for the past versions that trimming the whole disk would add. A
// later point needs room only if it starts a new page of a list.
bool Points::has_room(VolumeId volume, size_t named_volumes) const {
  const Tables& tables = core_.tables;
  const size_t listed = tables.timelines.point_count();
  const uint64_t pages = VolumeTable::point_pages(listed + named_volumes) - VolumeTable::point_pages(listed);
  if (!tables.timelines.keep_any_past()) return core_.room.may_keep_past() && core_.room.fits(pages);
  const bool starts_page = (volume == kMainDisk || volume == kEveryVolume) && all().size() % kPointsPerPage == 0;
  return (pages == 0 && !starts_page) ||
         core_.room.fits(pages + tables.versions.most_growth(tables.totals.live_blocks));
}

std::optional<Error> Points::obstacle(VolumeId volume) const {
  const std::vector<const Timeline*> timelines = meant_by(volume);
  const bool with_main = timelines.front()->id == kMainDisk;
  const size_t named_volumes = timelines.size() - (with_main ? 1 : 0);
  if (!has_room(volume, named_volumes)) {
    return Error(ENOSPC, "the store is too full for a snapshot; trim the disk, or {}",
                 core_.geometry.sizes().how_to_get_room());
  }
  const bool main_is_full = with_main && all().size() >= kMaxPoints;
  if (main_is_full || core_.tables.timelines.point_count() + named_volumes > kMaxVolumePoints) {
    return Error(ENOSPC, "the limit is {} snapshots and recovery points; delete a snapshot, or serve with history=0",
                 main_is_full ? kMaxPoints : kMaxVolumePoints);
  }
  if (std::ranges::any_of(timelines, [](const Timeline* timeline) { return timeline->epoch + 1 == kLive; })) {
    return Error(ENOSPC, "the image has had as many points as it can number; copy the disk to a new image");
  }
  if (next_time(volume) > kLatestTime) return Error(ERANGE, "the clock is beyond the year 9999; set it right");
  return std::nullopt;
}

// Times must rise with epochs, even if the clock steps back.
WallTime Points::next_time(VolumeId volume) const {
  WallTime time = std::max(core_.clock.wall(), WallTime());
  for (const Timeline* timeline : meant_by(volume)) {
    const std::vector<Point>& points = timeline->catalog.points();
    if (!points.empty()) time = std::max(time, points.back().time + std::chrono::milliseconds(1));
  }
  return time;
}

bool Points::add(const std::string& name, VolumeId volume) {
  const uint64_t time = std::min(next_time(volume), kLatestTime).time_since_epoch().count();
  if (obstacle(volume)) return false;
  const Timelines& timelines = core_.tables.timelines;
  std::vector<Entry> entries;
  if (volume == kMainDisk || volume == kEveryVolume) {
    const Epoch epoch = timelines.main().epoch;
    entries.push_back({.kind = EntryKind::kPoint,
                       .word = epoch.value,
                       .lba = std::bit_cast<Lba>(core_.geometry.disk_size()),
                       .operand = time});
    add_name(entries, epoch, name);
  }
  if (volume != kMainDisk) {
    entries.push_back({.kind = EntryKind::kVolumePoint, .lba = lba_in(volume), .operand = time});
    add_name(entries, {volume, volume == kEveryVolume ? Epoch{} : timelines.at(volume).epoch}, name);
  }
  core_.commit(entries);
  return true;
}

void Points::give_name(View point, const std::string& name) {
  std::vector<Entry> entries;
  add_name(entries, point, name);
  core_.commit(entries);
}

void Points::forget(std::span<const View> points) {
  std::vector<Entry> entries;
  entries.reserve(points.size());
  for (const auto& [volume, epoch] : points)
    entries.push_back({.kind = EntryKind::kForget, .word = epoch.value, .lba = lba_in(volume)});
  core_.commit(entries);
}

bool Points::try_to_forget(Lock& lock, std::span<const View> points) {
  if (points.empty()) return false;
  if (core_.admit(lock, {})) forget(points);
  return true;
}

std::map<Epoch, uint64_t> Points::exclusive_blocks(Lock& lock, VolumeId volume) {
  Tables& tables = core_.tables;
  std::map<Epoch, uint64_t> blocks;
  const auto count_block = [&](std::span<const Version> versions) REQUIRES(engine_lock) {
    // After a rollback, several versions and the live disk can share a place. A fork counts as several holders.
    std::map<Pba, std::pair<size_t, Epoch>> holders;
    const Timeline& timeline = tables.timelines.at(volume);
    for (const Version& version : versions) {
      const std::span<const Point> showing = timeline.catalog.showing(version.birth, version.death);
      auto& [count, point] = holders[version.place];
      count += showing.size() + (timeline.clones_in(version.birth, version.death).empty() ? 0 : 2);
      if (!showing.empty()) point = showing[0].epoch;
    }
    holders.erase(kOriginPlace);
    holders.erase(tables.map.get(versions.front().lba).place());
    for (const auto& [place, holder] : holders) {
      if (holder.first == 1) ++blocks[holder.second];
    }
  };
  for (Lba next = lba_in(volume);; core_.yield(lock)) {
    std::vector<Version> versions;
    tables.pages.load(lock, [&]() REQUIRES(engine_lock) {
      versions = tables.versions.versions_in(next, lba_in(volume + 1), kVersionsPerStep);
      for (const Version& version : versions) tables.map.get(version.lba);
    });
    if (versions.empty()) return blocks;
    for_each_block(versions, count_block);
    next = versions.back().lba + 1;
  }
}

uint64_t Points::changes(Lock& lock, View view, Epoch since, uint64_t offset, uint64_t end,
                         std::vector<Extent>& found) {
  constexpr int kPagesPerCall = 64;
  Tables& tables = core_.tables;
  require_within(core_, view.volume, 0, end);
  const Lba last{end / kBlockBytes};
  Lba lba{std::min(offset, end) / kBlockBytes};
  for (int page = 0; page < kPagesPerCall && lba < last; ++page) {
    // Both points show the same of any origin, so they differ only where the volume has had a block of its own.
    tables.pages.load(lock, [&, from = lba]() REQUIRES(engine_lock) {
      require_view(core_, view);
      lba = tables.views.skip_to_own(tables.timelines.at(view.volume), view.epoch, from, last);
    });
    if (lba == last) break;
    const uint64_t count = std::min(kMappingsPerPage, last - lba);
    const View earlier(view.volume, since);
    tables.pages.load(lock, [&]() REQUIRES(engine_lock) {
      for (const View each : {view, earlier}) {
        require_view(core_, each);
        for (uint64_t i = 0; i < count; ++i) tables.resolve(each, lba + i);
      }
    });
    for (const Lba stop = lba + count; lba < stop; ++lba) {
      const Pba place = tables.resolve(view, lba).place();
      if (place == tables.resolve(earlier, lba).place() && place != kLostPlace) continue;
      const bool has_data = static_cast<bool>(place);
      if (found.empty() || found.back().has_data != has_data ||
          found.back().offset + found.back().bytes != byte_offset(lba)) {
        found.push_back({byte_offset(lba), 0, has_data});
      }
      found.back().bytes += kBlockBytes;
    }
    core_.yield(lock);
  }
  return byte_offset(lba);
}

}  // namespace logdisk

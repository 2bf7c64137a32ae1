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
#include "engine/lookup.h"
#include "engine/tables/block_map.h"
#include "engine/tables/catalog.h"
#include "engine/tables/tables.h"
#include "engine/tables/version_tree.h"

namespace logdisk {
namespace {

constexpr size_t kVersionsPerStep = 512;

}  // namespace

const std::vector<Point>& Points::all() const { return core_.tables.catalog.points(); }
const Point* Points::find(Epoch epoch) const { return core_.tables.catalog.find(epoch); }
const Point* Points::find(std::string_view name) const { return core_.tables.catalog.find(name); }
size_t Points::named_count() const { return core_.tables.catalog.named_count(); }
bool Points::disk_changed_since_last() const { return core_.tables.totals.changed != 0; }
bool Points::pruning_due() const { return core_.tables.totals.unpruned != 0; }

std::optional<Error> Points::obstacle() const {
  const Tables& tables = core_.tables;
  const size_t count = all().size();
  // The first point lowers the capacity, by the room for the past versions that trimming the whole disk would add. A
  // later point needs room only if it starts a new page of the catalog.
  if (count == 0
          ? tables.segments.used_blocks() > core_.room.capacity_blocks(true)
          : count % kPointsPerPage == 0 && !core_.room.fits(tables.versions.most_growth(tables.totals.live_blocks))) {
    return Error(ENOSPC, "the store is too full for a snapshot; trim the disk, or {}",
                 core_.geometry.sizes().how_to_get_room());
  }
  if (count >= kMaxPoints) {
    return Error(ENOSPC, "the limit is {} snapshots and recovery points; delete a snapshot, or serve with history=0",
                 kMaxPoints);
  }
  if (tables.totals.epoch + 1 == kLive) {
    return Error(ENOSPC, "the image has had as many points as it can number; copy the disk to a new image");
  }
  if (next_time() > kLatestTime) return Error(ERANGE, "the clock is beyond the year 9999; set it right");
  return std::nullopt;
}

// Times must rise with epochs, even if the clock steps back.
WallTime Points::next_time() const {
  const std::vector<Point>& points = all();
  return std::max(core_.clock.wall(), points.empty() ? WallTime() : points.back().time + std::chrono::milliseconds(1));
}

bool Points::add(const std::string& name) {
  const WallTime time = std::min(next_time(), kLatestTime);
  if (obstacle()) return false;
  const Epoch epoch = core_.tables.totals.epoch;
  std::vector<Entry> entries = name_entries(epoch, name);
  entries.insert(entries.begin(), {.kind = EntryKind::kPoint,
                                   .word = epoch.value,
                                   .lba = std::bit_cast<Lba>(core_.geometry.disk_size()),
                                   .operand = static_cast<uint64_t>(time.time_since_epoch().count())});
  core_.commit(entries);
  return true;
}

void Points::give_name(Epoch point, const std::string& name) {
  std::vector<Entry> entries = name_entries(point, name);
  core_.commit(entries);
}

void Points::forget(std::span<const Epoch> points) {
  std::vector<Entry> entries;
  entries.reserve(points.size());
  for (const Epoch point : points) entries.push_back({.kind = EntryKind::kForget, .word = point.value});
  core_.commit(entries);
}

std::map<Epoch, uint64_t> Points::exclusive_blocks(Lock& lock) {
  Tables& tables = core_.tables;
  std::map<Epoch, uint64_t> blocks;
  const auto count_block = [&](std::span<const Version> versions) REQUIRES(engine_lock) {
    // After a rollback, several versions and the live disk can share a place.
    std::map<Pba, std::pair<size_t, Epoch>> holders;
    for (const Version& version : versions) {
      const std::span<const Point> showing = tables.catalog.showing(version.birth, version.death);
      if (!showing.empty()) holders[version.place] = {holders[version.place].first + showing.size(), showing[0].epoch};
    }
    holders.erase(tables.map.get(versions.front().lba).place());
    for (const auto& [place, holder] : holders) blocks[holder.second] += holder.first == 1 ? 1 : 0;
  };
  for (Lba next;; core_.yield(lock)) {
    std::vector<Version> versions;
    tables.pages.load(lock, [&]() REQUIRES(engine_lock) {
      versions = tables.versions.versions_in(next, {core_.geometry.disk_blocks}, kVersionsPerStep);
      for (const Version& version : versions) tables.map.get(version.lba);
    });
    if (versions.empty()) return blocks;
    for_each_block(versions, count_block);
    next = versions.back().lba + 1;
  }
}

uint64_t Points::changes(Lock& lock, Epoch view, Epoch since, uint64_t offset, uint64_t end,
                         std::vector<Extent>& found) {
  constexpr int kPagesPerCall = 64;
  Tables& tables = core_.tables;
  require_within(core_, 0, end);
  const Lba last{end / kBlockBytes};
  Lba lba{std::min(offset, end) / kBlockBytes};
  for (int page = 0; page < kPagesPerCall && lba < last; ++page) {
    lba = skip_unmapped(core_, lock, view, lba, last);
    if (lba == last) break;
    const uint64_t count = std::min(kMappingsPerPage, last - lba);
    tables.pages.load(lock, [&]() REQUIRES(engine_lock) {
      for (const Epoch each : {view, since}) {
        require_view(core_, each);
        for (uint64_t i = 0; i < count; ++i) tables.resolve(each, lba + i);
      }
    });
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
    core_.yield(lock);
  }
  return byte_offset(lba);
}

}  // namespace logdisk

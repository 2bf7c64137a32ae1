#include "engine/tables.h"

#include <algorithm>
#include <cstring>

#include "engine/error.h"

namespace logdisk {
namespace {

using NamePiece = std::array<char, 16>;

void require(bool holds) {
  if (!holds) throw damaged("a log entry contradicts the tables");
}

uint64_t blocks_covered(const Entry& entry) {
  switch (entry.kind) {
    case EntryKind::kWrite:
    case EntryKind::kMove: return 1;
    case EntryKind::kZero:
    case EntryKind::kPrune:
    case EntryKind::kRestore: return entry.operand;
    default: return 0;
  }
}

bool any_at(std::span<const Version> versions, Pba place) {
  return std::ranges::find(versions, place, &Version::place) != versions.end();
}

}  // namespace

Tables::Tables(Store& store, const Geometry& geometry, const Root& root, uint64_t cache_pages)
    : pages(store, geometry, root.tree, cache_pages),
      map(pages),
      versions(pages, root.versions),
      segments(geometry),
      totals(root.totals),
      geometry_(geometry) {
  segments.load(pages, root.touched_segments);
  catalog.load(pages, root.point_count);
  const bool sound = totals.epoch && totals.epoch != kLive && !catalog.pins(totals.epoch) &&
                     (!totals.restoring || catalog.find(totals.restoring) != nullptr) &&
                     std::ranges::all_of(catalog.points(), [&](const Point& point) {
                       return point.disk_blocks > 0 && point.disk_blocks <= geometry.disk_blocks;
                     });
  if (!sound) throw damaged("the checkpoint root contradicts the list of snapshots");
}

void Tables::apply(const Entry& entry) {
  const uint64_t count = blocks_covered(entry);
  require(count == 0 || (count <= kMaxEntryBlocks && entry.lba.value <= excess(geometry_.disk_blocks, count) &&
                         count <= geometry_.disk_blocks));
  const Lba end = entry.lba + count;
  const Epoch epoch{entry.word};
  switch (entry.kind) {
    case EntryKind::kWrite: return write(entry.lba, {entry.operand}, entry.word);
    case EntryKind::kZero:
      for (Lba lba = entry.lba; lba < end; ++lba) replace(lba, {});
      return;
    case EntryKind::kMove: return move(entry.lba, epoch, {entry.operand});
    case EntryKind::kCursor:
      require(entry.word < kStreams);
      totals.cursors[entry.word] = {entry.operand};
      return;
    case EntryKind::kPoint: return add_point(entry);
    case EntryKind::kName: {
      const auto piece = std::bit_cast<NamePiece>(std::array{entry.lba.value, entry.operand});
      return catalog.extend_name(epoch, {piece.data(), strnlen(piece.data(), piece.size())});
    }
    case EntryKind::kForget:
      require(epoch != totals.restoring);
      catalog.remove(epoch);
      totals.unpruned = 1;
      ++points_forgotten;
      return;
    case EntryKind::kPrune: return prune(entry.lba, end);
    case EntryKind::kPruned: totals.unpruned = 0; return;
    case EntryKind::kRollback:
      require(!epoch || catalog.find(epoch) != nullptr);
      totals.restoring = epoch;
      return;
    case EntryKind::kRestore:
      require(static_cast<bool>(totals.restoring));
      for (Lba lba = entry.lba; lba < end; ++lba) restore(lba);
      return;
  }
  require(false);
}

void Tables::trim() {
  pages.trim();
  blocks.limit_to(excess(pages.cache_limit(), pages.allocated_pages()));
}

Mapping Tables::resolve(Epoch view, Lba lba) {
  if (view == kLive && totals.restoring) view = totals.restoring;
  const Mapping live = map.get(lba);
  if (view == kLive || (live.place() && live.birth <= view)) return live;
  // Zeroes have no versions: they are the gaps between lifetimes.
  const std::optional<Version> past = versions.seek(lba, view + 1);
  if (!past || past->lba != lba || past->birth > view) return {};
  return {past->place.value & kPlaceMask, 0, past->checksum, past->birth};
}

Lba Tables::skip_unmapped(Epoch view, Lba from, Lba end) {
  const Lba live = map.skip_unmapped(from, end);
  const std::optional<Version> past =
      (view == kLive && !totals.restoring) || live == from ? std::nullopt : versions.seek(from);
  return past ? std::min(live, past->lba) : live;
}

std::optional<Version> Tables::version_at(Lba lba, Pba place) {
  if (const Mapping live = map.get(lba); live.place() == place)
    return Version{lba, place, live.birth, kLive, live.checksum};
  for (const Version& version : versions.versions_of(lba)) {
    if (version.place == place) return version;
  }
  return std::nullopt;
}

std::optional<Version> Tables::occupant(Pba place) {
  const std::optional<Lba> lba = map.owner(place);
  return lba ? version_at(*lba, place) : std::nullopt;
}

void Tables::write(Lba lba, Pba place, uint32_t checksum) {
  require(geometry_.contains(place));
  map.set_owner(place, lba);
  segments.add_block(place, ++totals.clock);
  replace(lba, {place.value & kPlaceMask, 0, checksum, totals.epoch});
}

void Tables::replace(Lba lba, const Mapping& replacement) {
  const Mapping old = map.get(lba);
  if (!old.place() && !replacement.place()) return;
  if (old.place()) {
    if (catalog.pins(old.birth)) {
      versions.put({lba, old.place(), old.birth, totals.epoch, old.checksum});
    } else if (!old.shared || !any_at(versions.versions_of(lba), old.place())) {
      drop(old.place());
    }
    --totals.live_blocks;
  }
  if (replacement.place()) ++totals.live_blocks;
  map.set(lba, replacement);
  totals.changed = 1;
}

void Tables::move(Lba lba, Epoch death, Pba destination) {
  Mapping live = map.get(lba);
  Pba source = live.place();
  if (death != kLive) {
    const std::optional<Version> past = versions.seek(lba, death);
    source = past && past->lba == lba && past->death == death ? past->place : Pba{};
  }
  require(geometry_.contains(source) && geometry_.contains(destination));

  if (death != kLive || live.shared) {
    for (Version version : versions.versions_of(lba)) {
      if (std::exchange(version.place, destination) == source) versions.put(version);
    }
  }
  if (live.place() == source) {
    live.block = destination.value & kPlaceMask;
    map.set(lba, live);
  }
  map.set_owner(destination, lba);
  segments.add_block(destination, moves_keep_age ? segments[geometry_.segment_of(source)].stamp : totals.clock);
  segments.drop_block(source);
  blocks.move(source, destination);
}

void Tables::drop(Pba place) {
  segments.drop_block(place);
  blocks.forget(place);
}

void Tables::add_point(const Entry& entry) {
  require(Epoch{entry.word} == totals.epoch && totals.epoch + 1 != kLive && entry.lba &&
          entry.lba.value <= geometry_.disk_blocks);
  catalog.add({totals.epoch, WallTime(std::chrono::milliseconds(entry.operand)), entry.lba.value, {}});
  ++totals.epoch;
  totals.changed = 0;
}

void Tables::prune(Lba first, Lba end) {
  for (auto next = versions.seek(first); next && next->lba < end; next = versions.seek(next->lba + 1)) {
    std::vector<Version> kept = versions.versions_of(next->lba);
    for (size_t i = kept.size(); i-- > 0;) {
      const Version version = kept[i];
      if (is_shown(version)) continue;
      versions.erase(version);
      kept.erase(kept.begin() + static_cast<ptrdiff_t>(i));
      if (!any_at(kept, version.place) && map.get(version.lba).place() != version.place) {
        drop(version.place);
      }
    }
  }
}

// The block is shared with the past rather than copied, so a rollback needs no room for data.
void Tables::restore(Lba lba) {
  const Mapping target = resolve(totals.restoring, lba);
  if (target.place() == map.get(lba).place()) return;
  replace(lba, target.place() ? Mapping{target.block, 1, target.checksum, totals.epoch} : Mapping{});
}

std::vector<Entry> name_entries(Epoch point, std::string_view name) {
  std::vector<Entry> entries;
  for (size_t done = 0; done < name.size(); done += sizeof(NamePiece)) {
    NamePiece piece{};
    name.copy(piece.data(), piece.size(), done);
    const auto words = std::bit_cast<std::array<uint64_t, 2>>(piece);
    entries.push_back({.kind = EntryKind::kName, .word = point.value, .lba = {words[0]}, .operand = words[1]});
  }
  return entries;
}

}  // namespace logdisk

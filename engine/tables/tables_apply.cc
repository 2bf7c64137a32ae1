// What each log entry does to the tables, and which pages it needs for that.
#include <algorithm>
#include <array>
#include <bit>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/tables/block_map.h"
#include "engine/tables/death_index.h"
#include "engine/tables/tables.h"
#include "engine/tables/version_tree.h"

namespace logdisk {
namespace {

using NamePiece = std::array<char, 16>;

// Scanning this many versions costs about as much as replaying the write of one block.
constexpr uint64_t kVersionsPerUnitOfWork = 16;

void require(bool holds) {
  if (!holds) throw damaged("a log entry contradicts the tables");
}

uint64_t blocks_covered(const Entry& entry) {
  switch (entry.kind) {
    case EntryKind::kWrite:
    case EntryKind::kMove:
    case EntryKind::kRehash: return 1;
    case EntryKind::kZero:
    case EntryKind::kPrune:
    case EntryKind::kRestore: return entry.operand;
    default: return 0;
  }
}

bool is_indexed(const Entry& entry) { return (entry.flags & kUnindexed) == 0; }

DeathIndex::Key unindexed_key(const Entry& entry) { return {Epoch{entry.word}, Epoch{} + entry.operand, entry.lba}; }

bool any_at(std::span<const Version> versions, Pba place) {
  return std::ranges::find(versions, place, &Version::place) != versions.end();
}

}  // namespace

bool Tables::within_disk(const Entry& entry) const {
  const uint64_t count = blocks_covered(entry);
  return count == 0 || (count <= std::min(kMaxEntryBlocks, geometry_.disk_blocks) &&
                        entry.lba.value <= geometry_.disk_blocks - count);
}

void Tables::touch(std::span<const Entry> entries) {
  uint64_t new_versions = 0;
  for (const Entry& entry : entries) new_versions += within_disk(entry) ? touch(entry) : 0;
  if (new_versions == 0) return;
  versions.touch_for_growth(new_versions);
  if (is_indexed(entries.back())) deaths.touch_for_growth(new_versions);
}

uint64_t Tables::touch(const Entry& entry) {
  const Lba end = entry.lba + blocks_covered(entry);
  const bool placed = entry.kind == EntryKind::kWrite || entry.kind == EntryKind::kMove;
  if (placed && geometry_.contains(entry.place())) pages.touch({BlockMap::page_for(entry.place())});
  uint64_t new_versions = 0;
  switch (entry.kind) {
    case EntryKind::kWrite:
    case EntryKind::kZero:
    case EntryKind::kRestore:
      for (Lba lba = entry.lba; lba < end; ++lba) {
        if (entry.kind == EntryKind::kRestore) resolve(kLive, lba);
        new_versions += touch_to_replace(lba, is_indexed(entry)) ? 1 : 0;
      }
      break;
    case EntryKind::kMove:
      if (map.get(entry.lba).shared || Epoch{entry.word} != kLive) versions.versions_of(entry.lba);
      break;
    case EntryKind::kRehash:
      if (version_at(entry.lba, entry.place()) && map.get(entry.lba).shared) versions.versions_of(entry.lba);
      break;
    case EntryKind::kPrune: touch_to_prune(entry.lba, end); break;
    case EntryKind::kUnindex: deaths.touch_for_erase(unindexed_key(entry)); break;
    default: break;
  }
  return new_versions;
}

// Returns whether the block will become a past version.
bool Tables::touch_to_replace(Lba lba, bool indexed) {
  const Mapping old = map.get(lba);
  if (!old.place()) return false;
  if (!catalog.pins(old.birth)) {
    if (old.shared) versions.versions_of(lba);
    return false;
  }
  versions.touch_for_put({lba, totals.epoch});
  if (indexed) deaths.touch_for_put(DeathIndex::key_of({.lba = lba, .birth = old.birth, .death = totals.epoch}));
  return true;
}

void Tables::touch_to_prune(Lba first, Lba end) {
  if (first == end) return;
  for (const Version& version : versions.versions_in(first, end)) {
    if (is_shown(version)) continue;
    versions.touch_for_erase({version.lba, version.death});
    map.get(version.lba);
  }
}

void Tables::apply(const Entry& entry) {
  require(within_disk(entry));
  const Lba end = entry.lba + blocks_covered(entry);
  const Epoch epoch{entry.word};
  work_ += std::max<uint64_t>(1, end - entry.lba);
  switch (entry.kind) {
    case EntryKind::kWrite: return write(entry);
    case EntryKind::kZero:
      for (Lba lba = entry.lba; lba < end; ++lba) replace(lba, {}, is_indexed(entry));
      return;
    case EntryKind::kMove: return move(entry.lba, epoch, entry.place());
    case EntryKind::kCursor:
      require(entry.word < kStreams);
      totals.cursors[entry.word] = {entry.operand};
      return;
    case EntryKind::kPoint: return add_point(entry);
    case EntryKind::kName: {
      const auto piece = std::bit_cast<NamePiece>(std::array{entry.lba.value, entry.operand});
      return catalog.extend_name(epoch, {piece.data(), strnlen(piece.data(), piece.size())});
    }
    case EntryKind::kForget: return forget(epoch);
    case EntryKind::kPrune:
      require(entry.lba < end);
      return for_each_block(visit_versions(entry.lba, end), [&](std::span<const Version> block) { prune(block); });
    case EntryKind::kPruned: return end_pruning();
    case EntryKind::kRollback:
      require(!epoch || catalog.find(epoch) != nullptr);
      totals.restoring = epoch;
      if (epoch) ++totals.rollbacks;
      return changes.note_all();
    case EntryKind::kRestore:
      require(static_cast<bool>(totals.restoring));
      for (Lba lba = entry.lba; lba < end; ++lba) restore(lba, is_indexed(entry));
      return;
    case EntryKind::kRehash: return rehash(entry);
    case EntryKind::kUnindex: return deaths.erase(unindexed_key(entry));
  }
  require(false);
}

void Tables::write(const Entry& entry) {
  require(geometry_.contains(entry.place()));
  map.set_owner(entry.place(), entry.lba);
  segments.add_block(entry.place(), ++totals.clock);
  if (is_crc(entry.checksum())) ++totals.crc_blocks;
  replace(entry.lba, Mapping::of(entry.place(), entry.checksum(), totals.epoch), is_indexed(entry));
}

void Tables::replace(Lba lba, const Mapping& replacement, bool indexed) {
  const Mapping old = map.get(lba);
  if (!old.place() && !replacement.place()) return;
  changes.note(lba);
  if (old.place()) {
    const Version past{lba, old.place(), old.birth, totals.epoch, old.checksum()};
    if (catalog.pins(old.birth)) {
      versions.put(past);
      if (indexed) {
        deaths.add(past);
      } else {
        totals.unindexed = totals.epoch;
        ++versions_left_unindexed;
      }
      ++work_;
    } else if (!old.shared || !any_at(visit_versions(lba, lba + 1), old.place())) {
      drop(past);
    }
    --totals.live_blocks;
  }
  if (replacement.place()) ++totals.live_blocks;
  map.set(lba, replacement);
  totals.changed = 1;
}

void Tables::move(Lba lba, Epoch death, Pba destination) {
  const std::optional<Version> block =
      death == kLive ? Version::of(lba, map.get(lba)) : versions.dying_from(lba, death);
  require(block && block->death == death && geometry_.contains(block->place) && geometry_.contains(destination));
  update_block(*block, destination, block->checksum);
  map.set_owner(destination, lba);
  segments.add_block(destination, moves_keep_age ? segments[geometry_.segment_of(block->place)].stamp : totals.clock);
  segments.drop_block(block->place);
  blocks.move(block->place, destination);
  damage.follow_move({lba, block->place}, destination);
}

void Tables::rehash(const Entry& entry) {
  const std::optional<Version> block = version_at(entry.lba, entry.place());
  require(block && geometry_.contains(block->place) && is_crc(block->checksum) && !is_crc(entry.checksum()));
  update_block(*block, block->place, entry.checksum());
  totals.crc_blocks = excess(totals.crc_blocks, 1);
}

// Gives a new place and checksum to the live mapping and every past version that shares `block`'s place.
void Tables::update_block(const Version& block, Pba place, Checksum checksum) {
  const Mapping live = map.get(block.lba);
  changes.note(block.lba);
  // After a repair, a version may claim this place wrongly. It keeps its own checksum, so that reading it still fails.
  const auto updated = [&](Checksum present) { return present == block.checksum ? checksum : present; };
  if (block.death != kLive || live.shared) {
    for (const Version& past : visit_versions(block.lba, block.lba + 1)) {
      if (past.place == block.place) versions.put({past.lba, place, past.birth, past.death, updated(past.checksum)});
    }
  }
  if (live.place() == block.place) {
    map.set(block.lba, Mapping::of(place, updated(live.checksum()), live.birth, live.shared));
  }
}

void Tables::drop(const Version& block) {
  damage.remove({block.lba, block.place});
  if (block.place == kLostPlace) return;
  segments.drop_block(block.place);
  blocks.forget(block.place);
  if (is_crc(block.checksum)) totals.crc_blocks = excess(totals.crc_blocks, 1);
}

void Tables::add_point(const Entry& entry) {
  const auto size = std::bit_cast<DiskSize>(entry.lba);
  require(Epoch{entry.word} == totals.epoch && totals.epoch + 1 != kLive && size.blocks > 0 &&
          size.blocks <= geometry_.disk_blocks);
  catalog.add({totals.epoch, WallTime(std::chrono::milliseconds(entry.operand)), size, {}});
  ++totals.epoch;
  totals.changed = 0;
}

void Tables::forget(Epoch point) {
  require(point != totals.restoring);
  // Removing a point shifts the later ones in the list, which is work for replay.
  work_ += catalog.points().size() / kVersionsPerUnitOfWork;
  catalog.remove(point);
  forgotten.insert(point);
  totals.unpruned = 1;
  ++points_forgotten;
}

// Drops the versions of one block that no point shows, and the places that only those had.
void Tables::prune(std::span<const Version> of_block) {
  std::vector<Version> gone;
  std::vector<Pba> kept;
  for (const Version& version : of_block) is_shown(version) ? kept.push_back(version.place) : gone.push_back(version);
  if (gone.empty()) return;
  const Lba lba = of_block.front().lba;
  changes.note(lba);
  work_ += gone.size();
  for (const Version& version : gone) versions.erase({lba, version.death});

  kept.push_back(map.get(lba).place());
  std::ranges::sort(kept);
  std::ranges::sort(gone, {}, &Version::place);
  for (size_t i = 0; i < gone.size(); ++i) {
    const bool again = i > 0 && gone[i].place == gone[i - 1].place;
    if (!again && !std::ranges::binary_search(kept, gone[i].place)) drop(gone[i]);
  }
}

void Tables::end_pruning() {
  totals.unpruned = 0;
  forgotten.clear();
  // If no point is old enough to show an unindexed version, pruning has dropped them all: the death index is complete.
  if (!catalog.last_before(totals.unindexed)) totals.unindexed = {};
}

// The block is shared with the past rather than copied, so a rollback needs no room for data.
void Tables::restore(Lba lba, bool indexed) {
  const Mapping target = resolve(totals.restoring, lba);
  // Both mappings are in use now, so equal places do mean the same block.
  if (target.place() == map.get(lba).place()) return;
  replace(lba, target.place() ? Mapping::of(target.place(), target.checksum(), totals.epoch, true) : Mapping{},
          indexed);
}

std::vector<Version> Tables::visit_versions(Lba first, Lba end) {
  std::vector<Version> found = versions.versions_in(first, end);
  work_ += found.size() / kVersionsPerUnitOfWork;
  return found;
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

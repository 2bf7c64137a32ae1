// Which pages each log entry needs.
#include <cstdint>
#include <span>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/tables/block_map.h"
#include "engine/tables/death_index.h"
#include "engine/tables/entries.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"

namespace logdisk {

void Tables::touch(std::span<const Entry> entries) {
  uint64_t new_versions = 0;
  uint64_t new_map_items = 0;
  for (const Entry& entry : entries) {
    if (!within_disk(entry)) continue;
    new_versions += touch(entry);
    const bool sets = entry.kind == EntryKind::kWrite || entry.kind == EntryKind::kZero ||
                      entry.kind == EntryKind::kRestore || entry.kind == EntryKind::kHandDown;
    if (sets && volume_of(entry.lba) != kMainDisk) new_map_items += blocks_covered(entry);
  }
  // Each request sets one run of blocks. Replay touches many at once, but may read what that misses.
  if (new_map_items > 0) map.tree.touch_for_pages(BlockMap::most_growth_of_run(new_map_items));
  if (new_versions == 0) return;
  versions.touch_for_growth(new_versions);
  if (is_indexed(entries.back())) deaths.touch_for_growth(new_versions);
}

uint64_t Tables::touch(const Entry& entry) {
  const Lba end = entry.lba + blocks_covered(entry);
  const bool placed = entry.kind == EntryKind::kWrite || entry.kind == EntryKind::kMove;
  if (placed && geometry_.contains(entry.place())) pages.touch({BlockMap::page_for(entry.place())});
  switch (entry.kind) {
    case EntryKind::kWrite:
      if (!is_from_base(entry)) return touch_to_change(entry);
      touch_to_drop_all(entry.lba);
      break;
    case EntryKind::kZero:
    case EntryKind::kRestore: return touch_to_change(entry);
    case EntryKind::kMove:
      if (map.get(entry.lba).shared || Epoch{entry.word} != kLive) versions.versions_of(entry.lba);
      break;
    case EntryKind::kRehash:
      if (version_at(entry.lba, entry.place()) && map.get(entry.lba).shared) versions.versions_of(entry.lba);
      break;
    case EntryKind::kPrune: touch_to_prune(entry.lba, end); break;
    case EntryKind::kUnindex: deaths.touch_for_erase(DeathIndex::key_of(entry)); break;
    case EntryKind::kRelease: touch_to_release(entry); break;
    case EntryKind::kHandDown:
      for (Lba lba = entry.lba; lba < end; ++lba) touch_to_hand_down(lba);
      break;
    default: break;
  }
  return 0;
}

// Returns how many blocks will become past versions.
uint64_t Tables::touch_to_change(const Entry& entry) {
  uint64_t new_versions = 0;
  for (Lba lba = entry.lba, end = lba + blocks_covered(entry); lba < end; ++lba) {
    const bool kept = entry.kind == EntryKind::kRestore
                          ? touch_to_restore(lba, is_indexed(entry))
                          : touch_to_replace(lba, entry.kind == EntryKind::kWrite, is_indexed(entry));
    new_versions += kept ? 1 : 0;
  }
  return new_versions;
}

// Returns whether the block will become a past version.
bool Tables::touch_to_replace(Lba lba, bool with_data, bool indexed) {
  const Timeline& timeline = timelines.of(lba);
  const Mapping old = map.get(lba);
  if (!old.place()) return false;
  if (old.place() == kOriginPlace) views.below(timeline, block_of(lba));
  if (!with_data) map.touch_for_erase(lba);
  if (!timeline.pins(old.birth)) {
    if (old.shared) versions.versions_of(lba);
    return false;
  }
  versions.touch_for_put({lba, timeline.epoch});
  if (indexed)
    deaths.touch_for_put(DeathIndex::key_of(Version{.lba = lba, .birth = old.birth, .death = timeline.epoch}));
  return true;
}

bool Tables::touch_to_restore(Lba lba, bool indexed) {
  const Timeline& timeline = timelines.of(lba);
  const Pba target = views.own(timeline, epoch_of(timeline.id), block_of(lba)).place;
  if (target == kOriginPlace && map.get(lba).place() != kOriginPlace) views.below(timeline, block_of(lba));
  return touch_to_replace(lba, static_cast<bool>(target), indexed);
}

void Tables::touch_to_prune(Lba first, Lba end) {
  if (first == end) return;
  for (const Version& version : versions.versions_in(first, end)) {
    if (is_shown(version)) continue;
    versions.touch_for_erase({version.lba, version.death});
    map.get(version.lba);
  }
}

void Tables::touch_to_release(const Entry& entry) {
  for_each_bit(entry.lba, entry.operand, [&](Lba lba) {
    map.get(lba);
    if (Epoch{entry.word} == kLive) map.touch_for_erase(lba);
    for (const Version& past : versions.versions_of(lba)) {
      if (past.death == Epoch{entry.word}) touch_to_drop(past);
    }
  });
}

void Tables::touch_to_hand_down(Lba lba) {
  const Timeline& remnant = timelines.of(lba);
  if (remnant.clones.empty()) return;
  const Timeline& heir = *remnant.clones.front();
  touch_to_drop_all(lba);
  touch_to_drop_all(lba_in(heir.id, block_of(lba)));
  if (const Pba place = views.own(remnant, heir.fork, block_of(lba)).place; geometry_.contains(place)) map.owner(place);
}

void Tables::touch_to_drop(const Version& past) {
  versions.touch_for_erase({past.lba, past.death});
  deaths.touch_for_erase(DeathIndex::key_of(past));
}

void Tables::touch_to_drop_all(Lba lba) {
  map.get(lba);
  map.touch_for_erase(lba);
  for (const Version& past : versions.versions_of(lba)) touch_to_drop(past);
}

}  // namespace logdisk

// What the log entries for a volume's own blocks do to the tables.
#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/tables/death_index.h"
#include "engine/tables/entries.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"
#include "engine/tables/version_tree.h"

namespace logdisk {
namespace {

// Scanning this many versions costs about as much as replaying the write of one block.
constexpr uint64_t kVersionsPerUnitOfWork = 16;
// A block in the volumes' tree costs this many times as much to replay as one in the main disk's array.
constexpr uint64_t kWorkPerVolumeBlock = 3;

}  // namespace

bool Tables::within_disk(const Entry& entry) const {
  const uint64_t count = blocks_covered(entry);
  return count == 0 || (count <= kMaxEntryBlocks && timelines.contains(entry.lba) &&
                        count <= timelines.end_of(timelines.of(entry.lba)) - entry.lba);
}

void Tables::apply(const Entry& entry) {
  require_of_entry(within_disk(entry));
  const Lba end = entry.lba + blocks_covered(entry);
  work_ += std::max<uint64_t>(1, (end - entry.lba) * (volume_of(entry.lba) == kMainDisk ? 1 : kWorkPerVolumeBlock));
  switch (entry.kind) {
    case EntryKind::kWrite: return write(entry);
    case EntryKind::kZero:
      for (Lba lba = entry.lba; lba < end; ++lba) replace(timelines.of(lba), lba, {}, is_indexed(entry));
      return;
    case EntryKind::kMove: return move(entry.lba, Epoch{entry.word}, entry.place());
    case EntryKind::kCursor:
      require_of_entry(entry.word < kStreams);
      totals.cursors[entry.word] = {entry.operand};
      return;
    case EntryKind::kPrune:
      require_of_entry(entry.lba < end);
      return for_each_block(visit_versions(entry.lba, end), [&](std::span<const Version> block) { prune(block); });
    case EntryKind::kRestore:
      require_of_entry(is_restoring(volume_of(entry.lba)));
      for (Lba lba = entry.lba; lba < end; ++lba) restore(timelines.of(lba), lba, is_indexed(entry));
      return;
    case EntryKind::kRehash: return rehash(entry);
    case EntryKind::kUnindex: return deaths.erase(DeathIndex::key_of(entry));
    case EntryKind::kRelease: return release(entry);
    case EntryKind::kHandDown:
      views.forget_shortcuts();
      for (Lba lba = entry.lba; lba < end; ++lba) hand_down(timelines.of(lba), lba);
      return;
    case EntryKind::kFlattened: return advance_flattening(entry.lba);
    case EntryKind::kMarks: totals.marks = {entry.lba.value, entry.operand, entry.word}; return;
    default: return apply_to_volume(entry);
  }
}

void Tables::write(const Entry& entry) {
  Timeline& timeline = timelines.of(entry.lba);
  require_of_entry(geometry_.contains(entry.place()) && timeline.deleted == 0);
  map.set_owner(entry.place(), entry.lba);
  segments.add_block(entry.place(), ++totals.clock);
  ++timeline.own_blocks;
  if (is_crc(entry.checksum())) ++totals.crc_blocks;
  if (is_from_base(entry)) {
    return require_of_entry(timeline.id == kMainDisk && stand_in(timeline, entry.lba, entry.place(), entry.checksum()));
  }
  replace(timeline, entry.lba, Mapping::of(entry.place(), entry.checksum(), timeline.epoch), is_indexed(entry));
}

void Tables::replace(Timeline& timeline, Lba lba, const Mapping& replacement, bool indexed) {
  const Mapping old = map.get(lba);
  if (!old.place() && !replacement.place()) return;
  const bool crosses = old.place() == kOriginPlace || replacement.place() == kOriginPlace;
  if (crosses && !cross_origin(timeline, lba, old, replacement)) return;
  changes.note(lba);
  if (changed_stripes) changed_stripes->add(lba);
  if (old.place()) {
    const Version past{lba, old.place(), old.birth, timeline.epoch, old.checksum()};
    if (timeline.pins(old.birth)) {
      keep(timeline, past, indexed);
    } else if (!old.shared || !any_at(visit_versions(lba, lba + 1), old.place())) {
      drop(past);
    }
  }
  set_live(timeline, lba, old, replacement);
  timeline.changed = Changed::kInThisEpoch;
}

void Tables::keep(Timeline& timeline, const Version& past, bool indexed) {
  versions.put(past);
  if (indexed) {
    deaths.add(past);
  } else {
    timeline.unindexed = timeline.epoch;
    ++versions_left_unindexed;
  }
  ++work_;
  // Only clones can want it now, and they may all have overwritten the block too.
  if (!timeline.catalog.pins(past.birth) && past.place != kOriginPlace) timelines.suspect(past.lba);
}

void Tables::set_live(Timeline& timeline, Lba lba, const Mapping& old, const Mapping& replacement) {
  for (uint64_t* count : {&totals.live_blocks, &timeline.live_blocks}) {
    *count = excess(*count + (is_own(replacement.place()) ? 1 : 0), is_own(old.place()) ? 1 : 0);
  }
  map.set(lba, replacement);
}

void Tables::move(Lba lba, Epoch death, Pba destination) {
  const std::optional<Version> block =
      death == kLive ? Version::of(lba, map.get(lba)) : versions.dying_from(lba, death);
  require_of_entry(block && block->death == death && geometry_.contains(block->place) &&
                   geometry_.contains(destination));
  update_block(*block, destination, block->checksum);
  map.set_owner(destination, lba);
  segments.add_block(destination, moves_keep_age ? segments[geometry_.segment_of(block->place)].stamp : totals.clock);
  segments.drop_block(block->place);
  blocks.move(block->place, destination);
  damage.follow_move({lba, block->place}, destination);
}

void Tables::rehash(const Entry& entry) {
  const std::optional<Version> block = version_at(entry.lba, entry.place());
  require_of_entry(block && geometry_.contains(block->place) && is_crc(block->checksum) && !is_crc(entry.checksum()));
  update_block(*block, block->place, entry.checksum());
  totals.crc_blocks = excess(totals.crc_blocks, 1);
}

// Gives a new place and checksum to the live mapping and every past version that shares `block`'s place.
void Tables::update_block(const Version& block, Pba place, Checksum checksum) {
  const Mapping live = map.get(block.lba);
  changes.note_shared(block.lba);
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
  if (block.place <= kOriginPlace) return;
  segments.drop_block(block.place);
  blocks.forget(block.place);
  uint64_t& own = timelines.of(block.lba).own_blocks;
  own = excess(own, 1);
  if (is_crc(block.checksum)) totals.crc_blocks = excess(totals.crc_blocks, 1);
}

// Drops the versions of one block that no point or fork shows, and the places that only those had.
void Tables::prune(std::span<const Version> of_block) {
  std::vector<Version> gone;
  std::vector<Pba> kept;
  for (const Version& version : of_block) is_shown(version) ? kept.push_back(version.place) : gone.push_back(version);
  if (gone.empty()) return;
  const Lba lba = of_block.front().lba;
  changes.note_shared(lba);
  work_ += gone.size();
  for (const Version& version : gone) versions.erase({lba, version.death});
  if (any_at(gone, kOriginPlace) && timelines.of(lba).origin != nullptr) timelines.suspect(lba);
  kept.push_back(map.get(lba).place());
  std::ranges::sort(kept);
  std::ranges::sort(gone, {}, &Version::place);
  for (size_t i = 0; i < gone.size(); ++i) {
    const bool again = i > 0 && gone[i].place == gone[i - 1].place;
    if (!again && !std::ranges::binary_search(kept, gone[i].place)) drop(gone[i]);
  }
}

// The block is shared with the past rather than copied, so a rollback needs no room for data.
void Tables::restore(Timeline& timeline, Lba lba, bool indexed) {
  const Version target = views.own(timeline, totals.restoring->epoch, block_of(lba));
  // Both mappings are in use now, so equal places do mean the same block.
  if (target.place == map.get(lba).place()) return;
  replace(timeline, lba, target.place ? Mapping::of(target.place, target.checksum, timeline.epoch, true) : Mapping{},
          indexed);
}

std::vector<Version> Tables::visit_versions(Lba first, Lba end) {
  std::vector<Version> found = versions.versions_in(first, end);
  work_ += found.size() / kVersionsPerUnitOfWork;
  return found;
}

}  // namespace logdisk

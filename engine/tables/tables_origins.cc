// What log entries do to the blocks that a volume shares with its origin or base.
#include <cstddef>
#include <optional>
#include <span>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/tables/block_map.h"
#include "engine/tables/entries.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"
#include "engine/tables/version_tree.h"

namespace logdisk {

// Accounts for a live block that is about to stop showing the origin, or to show it again. Returns false if it need not
// change at all, since zeroes would hide only zeroes.
bool Tables::cross_origin(Timeline& timeline, Lba lba, const Mapping& old, const Mapping& replacement) {
  const Version below = views.below(timeline, block_of(lba));
  for (const Timeline* at = timeline.origin; at != nullptr && at->id != volume_of(below.lba); at = at->origin) ++work_;
  if (!is_own(below.place)) return below.place || replacement.place();
  const bool hides = old.place() == kOriginPlace;
  if (block_of(lba) < timeline.counted) {
    timeline.shared_blocks = hides ? excess(timeline.shared_blocks, 1) : timeline.shared_blocks + 1;
  }
  // Whoever else is known to want the origin's block will raise the suspicion in its turn.
  const bool wanted = timeline.catalog.pins(old.birth) || timeline.origin->catalog.find(timeline.fork) != nullptr ||
                      timelines.of(below.lba).holds(below.birth, below.death);
  if (hides && !wanted) timelines.suspect(lba);
  return true;
}

// That no clone needs the versions was worked out once, before the entry was logged.
void Tables::release(const Entry& entry) {
  Timeline& timeline = timelines.of(entry.lba);
  const Epoch death{entry.word};
  for_each_bit(entry.lba, entry.operand, [&](Lba lba) {
    changes.note_shared(lba);
    if (death == kLive) return release_live(timeline, lba);
    const std::optional<Version> past = versions.dying_from(lba, death);
    require_of_entry(past && past->death == death && !timeline.holds(past->birth, death));
    erase_past(*past);
    drop_if_unused(*past);
  });
}

void Tables::release_live(Timeline& remnant, Lba lba) {
  require_of_entry(remnant.deleted != 0);
  const Mapping old = map.get(lba);
  set_live(remnant, lba, old, {});
  // While it has a clone, the blank must stay: without it, every fork would show the origin.
  if (remnant.clones.empty()) map.erase(lba);
  drop_if_unused(Version::of(lba, old));
}

void Tables::erase_past(const Version& past) {
  versions.erase({past.lba, past.death});
  deaths.remove(past);
  ++work_;
}

void Tables::drop_if_unused(const Version& block) {
  if (map.get(block.lba).place() != block.place && !any_at(visit_versions(block.lba, block.lba + 1), block.place))
    drop(block);
}

// Puts a block, or with no place zeroes, wherever `lba` has kOriginPlace. Returns whether it has that anywhere.
bool Tables::stand_in(Timeline& timeline, Lba lba, Pba place, Checksum checksum) {
  bool in_past = false;
  for (const Version& past : visit_versions(lba, lba + 1)) {
    if (past.place != kOriginPlace) continue;
    place ? versions.put({lba, place, past.birth, past.death, checksum}) : erase_past(past);
    in_past = true;
  }
  const Mapping live = map.get(lba);
  const bool in_present = live.place() == kOriginPlace;
  if (in_present) set_live(timeline, lba, live, Mapping::of(place, checksum, live.birth, in_past));
  changes.note_shared(lba);
  // Some of those lifetimes may be of use to nobody.
  if (!timeline.clones.empty() && (in_past || timeline.deleted != 0)) timelines.suspect(lba);
  return in_past || in_present;
}

void Tables::hand_down(Timeline& remnant, Lba lba) {
  require_of_entry(remnant.deleted != 0 && remnant.clones.size() == 1);
  Timeline& heir = *remnant.clones.front();
  const Lba heirs = lba_in(heir.id, block_of(lba));
  const Version shown = views.own(remnant, heir.fork, block_of(lba));
  const bool matters = is_own(shown.place) || (!shown.place && remnant.origin != nullptr);
  const bool taken = matters && timelines.contains(heirs) && stand_in(heir, heirs, shown.place, shown.checksum);
  if (taken && geometry_.contains(shown.place)) {
    map.set_owner(shown.place, heirs);
    remnant.own_blocks = excess(remnant.own_blocks, 1);
    ++heir.own_blocks;
  }
  std::vector<Version> gone = visit_versions(lba, lba + 1);
  for (const Version& past : gone) erase_past(past);
  const Mapping live = map.get(lba);
  gone.push_back(Version::of(lba, live));
  if (is_own(live.place())) set_live(remnant, lba, live, {});
  map.erase(lba);
  for (size_t i = 0; i < gone.size(); ++i) {
    const bool again = any_at(std::span(gone).first(i), gone[i].place);
    if (!again && !(taken && gone[i].place == shown.place)) drop(gone[i]);
  }
  changes.note_shared(lba);
}

void Tables::advance_flattening(Lba flattened) {
  BaseItem& base = timelines.base;
  require_of_entry(flattened > base.flattened && flattened.value <= base.size.blocks);
  base.flattened = flattened;
  if (flattened.value == base.size.blocks) base = {};
  timelines.forget_counts(main());
  work_ += (timelines.count() + timelines.point_count()) / kMappingsPerPage;
}

}  // namespace logdisk

#include "engine/tables/views.h"

#include <algorithm>
#include <bitset>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/tables/timeline.h"

namespace logdisk {
namespace {

// Enough for 32 GiB of a disk, in 9 MiB.
constexpr size_t kShortcuts = 32768;

}  // namespace

Version Views::own(const Timeline& timeline, Epoch epoch, Lba block) {
  const Lba lba = lba_in(timeline.id, block);
  const bool untouched = timeline.origin != nullptr && timeline.map_items == 0;
  const std::optional<Mapping> live = untouched ? std::nullopt : map_.get_if_loaded(lba);
  // If a rehearsal lacks the page, going on to the origin gets that one's page into the same batch.
  if (!live) return {lba, kOriginPlace, Epoch{1}, kLive};
  if (epoch == kLive || (live->place() && live->birth <= epoch)) return Version::of(lba, *live);
  // An unmapped block has no past version: a view that falls between two lifetimes reads as zeroes.
  const std::optional<Version> past = versions_.dying_from(lba, epoch + 1);
  return past && past->birth <= epoch ? *past : Version{lba};
}

Version Views::below(const Timeline& timeline, Lba block) {
  const Timeline* clone = &timeline;
  for (; clone->origin != nullptr; clone = clone->origin) {
    if (const Version found = own(*clone->origin, clone->fork, block); found.place != kOriginPlace) return found;
  }
  return {block, clone->id == kMainDisk && timelines_.base.shows(block) ? kOriginPlace : Pba{}};
}

Version Views::below_quickly(const Timeline& timeline, Lba block) {
  if (timeline.origin == nullptr || timeline.origin->origin == nullptr) return below(timeline, block);
  const uint64_t index = block.value % kShortcutBlocks;
  const Shortcut* found = shortcut(timeline, block - index);
  if (found == nullptr) return {block};
  const Timeline* clone = &timeline;
  for (unsigned left = found->generations[index]; left > 0; --left) clone = clone->origin;
  return below(*clone, block);
}

// What a fork shows never changes, so a shortcut stays right while clients write. Null only in a rehearsal.
const Views::Shortcut* Views::shortcut(const Timeline& clone, Lba first) {
  const View fork(clone.origin_id, clone.fork);
  shortcuts_.resize(kShortcuts);
  const uint64_t scatter = (uint64_t{fork.volume.value} << 32 | fork.epoch.value) * 0x9e37'79b9'7f4a'7c15 >> 40;
  std::unique_ptr<Shortcut>& slot = shortcuts_[(scatter + first.value / kShortcutBlocks) % kShortcuts];
  if (slot && slot->fork == fork && slot->first == first) return slot.get();

  const uint64_t missed = pages_.misses();
  Shortcut made{fork, first};
  std::bitset<kShortcutBlocks> placed;
  uint8_t generation = 0;
  for (const Timeline* at = &clone; at->origin->origin != nullptr && generation < UINT8_MAX && !placed.all();
       at = at->origin) {
    const Lba start = lba_in(at->origin_id, first);
    for (const auto& [lba, live] : map_.items_in(start, start + kShortcutBlocks)) {
      const bool is_old = is_own(live.place()) && live.birth <= at->fork;
      if (placed[lba - start] || (!is_old && own(*at->origin, at->fork, block_of(lba)).place == kOriginPlace)) continue;
      placed.set(lba - start);
      made.generations[lba - start] = generation;
    }
    ++generation;
  }
  if (pages_.misses() != missed) return nullptr;
  for (size_t i = 0; i < kShortcutBlocks; ++i) made.generations[i] = placed[i] ? made.generations[i] : generation;
  slot = std::make_unique<Shortcut>(made);
  return slot.get();
}

Lba Views::skip_to_own(const Timeline& timeline, Epoch epoch, Lba from, Lba end) {
  const Lba start = lba_in(timeline.id);
  Lba next = map_.skip_unmapped(start + from.value, start + end.value);
  if (epoch != kLive && next > start + from.value) {
    if (const std::optional<Version> past = versions_.first_in(start + from.value, next)) next = past->lba;
  }
  return {next - start};
}

Lba Views::skip_to_shown(const Timeline& timeline, Epoch epoch, Lba from, Lba end) {
  for (const Timeline* at = &timeline; at != nullptr && end > from; epoch = at->fork, at = at->origin) {
    end = skip_to_own(*at, epoch, from, end);
    const Lba in_base = std::max(from, timelines_.base.flattened);
    if (at->id == kMainDisk && timelines_.base.shows(in_base)) end = std::min(end, in_base);
  }
  return end;
}

}  // namespace logdisk

#include "engine/rollback.h"

#include <algorithm>
#include <array>
#include <cstdint>
#include <optional>
#include <utility>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/lookup.h"
#include "engine/tables/block_map.h"
#include "engine/tables/death_index.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"

namespace logdisk {

std::optional<View> Rollback::target() const { return core_.tables.totals.restoring; }

Rollback::Differences Rollback::compare(View target, Lba first, Lba end) {
  Tables& tables = core_.tables;
  const Timeline& timeline = require_volume(core_, target.volume);
  Differences found;
  for (Lba block = first; block < end; ++block) {
    const Pba now = tables.map.get(lba_in(target.volume, block)).place();
    if (now != tables.views.own(timeline, target.epoch, block).place) ++(now ? found.replaced : found.new_slots);
  }
  return found;
}

Lba Rollback::skip_unchanged(View target, Lba from, Lba end) {
  return core_.tables.views.skip_to_own(require_volume(core_, target.volume), target.epoch, from, end);
}

Rollback::Weight Rollback::weigh(Lock& lock, View target) {
  Tables& tables = core_.tables;
  uint64_t replaced = 0;
  uint64_t new_items = 0;
  uint64_t map_pages = 0;
  std::array<PageId, PageTree::kRoot.level> last_made;
  last_made.fill({UINT32_MAX});
  const Lba end{tables.timelines.size_of(require_volume(core_, target.volume)).blocks};
  for (Lba next;; core_.yield(lock)) {
    Lba lba;
    tables.pages.load(lock, [&]() REQUIRES(engine_lock) { lba = skip_unchanged(target, next, end); });
    if (lba == end) break;
    next = std::min(end, lba - lba.value % kMappingsPerPage + kMappingsPerPage);
    Differences found;
    tables.pages.load(lock, [&]() REQUIRES(engine_lock) { found = compare(target, lba, next); });
    replaced += found.replaced;
    if (target.volume != kMainDisk) {
      new_items += found.new_slots;
      continue;
    }
    // Checkpoints drop map pages that trimming emptied, and maybe their ancestors, so the rollback must make them anew.
    const PageId page = BlockMap::page_for(lba);
    const bool absent = found.new_slots > 0 && is_zero_block(tables.pages.read(page).data());
    for (unsigned level = 0; absent && level < last_made.size(); ++level) {
      const PageId first = page - page.value % PageTree::pages_below(level);
      map_pages += std::exchange(last_made[level], first) != first ? 1 : 0;
    }
  }
  map_pages += tables.map.tree.most_growth(new_items);
  const uint64_t index = core_.tables.deaths.most_growth(replaced);
  const uint64_t index_step =
      DeathIndex::most_growth(std::min(replaced, step_blocks()), core_.tables.deaths.head().pages + index);
  return {core_.room.pages_for_steps(replaced, step_blocks()) + map_pages, index + index_step};
}

void Rollback::begin(View target, const Weight& weight) {
  // Use the death index only if the whole rollback fits with it, or early steps could take room that later ones need.
  const uint64_t with_index = weight.pages + weight.index_pages;
  indexed_ = core_.room.fits(with_index);
  if (indexed_) core_.provision(weight.demand().segments(core_.geometry), with_index);
  indexed_ &= !core_.tables.segments.host_full();
  Entry entry{.kind = EntryKind::kRollback, .word = target.epoch.value, .lba = lba_in(target.volume)};
  core_.commit({&entry, 1});
  core_.rollback_pages = indexed_ ? with_index : weight.pages;
  next_ = {};
}

bool Rollback::step(Lock& lock) {
  Entry entry{};
  Differences found;
  bool differs = false;
  const auto plan = [&]() REQUIRES(engine_lock) {
    if (!core_.tables.totals.restoring) return;
    const View point = *core_.tables.totals.restoring;
    const Lba end{core_.tables.timelines.size_of(core_.tables.timelines.at(point.volume)).blocks};
    const Lba first = skip_unchanged(point, next_, end);
    entry = {.kind = EntryKind::kRestore,
             .lba = lba_in(point.volume, first),
             .operand = std::min(step_blocks(), end - first)};
    found = compare(point, first, first + entry.operand);
    differs = entry.operand == 0 || found.replaced + found.new_slots > 0;
    if (entry.operand == 0) entry = {.kind = EntryKind::kRollback, .lba = lba_in(point.volume)};
  };
  do {
    core_.tables.pages.load(lock, plan);
    if (!core_.tables.totals.restoring) return false;
  } while (differs &&
           !core_.admit(lock, {.new_versions = found.replaced, .indexed = indexed_, .restores = true}, {&entry, 1}));
  if (differs) core_.commit({&entry, 1});
  next_ = block_of(entry.lba) + entry.operand;
  core_.yield(lock);
  return true;
}

void Rollback::finish(Lock& lock, const Progress& progress) {
  if (!core_.tables.totals.restoring) return;
  const uint64_t total =
      core_.tables.timelines.size_of(core_.tables.timelines.at(target()->volume)).blocks * kBlockBytes;
  while (step(lock)) {
    const uint64_t done = core_.tables.totals.restoring ? std::min(byte_offset(next_), total) : total;
    const Unlocked unlocked(lock);
    progress(done, total);
  }
  core_.log.flush(lock);
}

uint64_t Rollback::step_blocks() const { return std::min(kMappingsPerPage, core_.geometry.longest_write_blocks()); }

}  // namespace logdisk

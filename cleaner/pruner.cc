#include "cleaner/pruner.h"

#include <algorithm>
#include <bit>
#include <cstdint>
#include <set>
#include <span>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/tables/death_index.h"
#include "engine/tables/entries.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"

namespace logdisk {
namespace {

constexpr uint64_t kSweptPerStep = 512;
constexpr uint64_t kFoundPerStep = 128;
constexpr int kListedPerStep = 16;

// Adds `lba` to the last entry if that leaves no more than `longest_skip` blocks in between.
void add_prune(std::vector<Entry>& entries, Lba lba, uint64_t longest_skip) {
  Entry* last = !entries.empty() && entries.back().kind == EntryKind::kPrune ? &entries.back() : nullptr;
  if (last != nullptr && lba - last->lba < std::min(kMaxEntryBlocks, last->operand + longest_skip + 1)) {
    last->operand = lba - last->lba + 1;
  } else {
    entries.push_back({.kind = EntryKind::kPrune, .lba = lba, .operand = 1});
  }
}

}  // namespace

bool Pruner::step(Lock& lock) {
  Step step;
  do {
    if (releaser_.is_urgent() || !choose_volume()) return releaser_.step(lock) || shorten_free_list(lock);
    take_up_forgotten();
  } while (!engine_.admit(lock, {}) ||
           !engine_.load(lock, [&]() REQUIRES(engine_lock) { engine_.touch((step = plan()).entries); }));
  if (!step.entries.empty()) engine_.commit(step.entries);
  advance(step);
  engine_.yield(lock);
  return true;
}

// Volumes take turns, so that one whose points keep expiring holds up no other. Returns false if none needs pruning.
bool Pruner::choose_volume() {
  const std::set<VolumeId>& unpruned = engine_.tables().timelines.unpruned;
  if (!volume_ && !unpruned.empty()) {
    const auto next = unpruned.upper_bound(last_volume_);
    volume_ = last_volume_ = next != unpruned.end() ? *next : *unpruned.begin();
  }
  return volume_.has_value();
}

// Turns newly deleted points into gaps to prune. A running sweep may already have passed versions that such a deletion
// frees, so the deletion waits until the sweep ends.
void Pruner::take_up_forgotten() {
  const Timeline& volume = timeline();
  if (sweep_ || volume.forgotten.empty()) return;
  for (const Epoch point : volume.forgotten) {
    const std::span<const Point> later = volume.catalog.showing(point, kLive);
    const Gap gap{volume.catalog.last_before(point), later.empty() ? volume.epoch : later.front().epoch};
    gaps_[gap] = {DeathIndex::start_of(volume.id, gap)};
  }
  if (*volume.forgotten.begin() < volume.unindexed) start_sweep();
  engine_.clear_forgotten(volume.id);
}

void Pruner::start_sweep() {
  sweep_ = lba_in(*volume_);
  for (auto& [gap, progress] : gaps_) progress.swept = true;
  items_unswept_ = 0;
  ++stats_.sweeps;
}

Pruner::Step Pruner::plan() {
  // Another thread may have finished the volume while pages were read.
  if (!volume_) return {};
  if (sweep_) return plan_sweep();
  if (!gaps_.empty()) return plan_gap(gaps_.begin()->first, gaps_.begin()->second);
  return {.entries = {Entry{.kind = EntryKind::kPruned, .lba = lba_in(*volume_)}}};
}

Pruner::Step Pruner::plan_sweep() {
  const Lba end = engine_.tables().timelines.end_of(timeline());
  const std::vector<Version> versions = engine_.versions_in(*sweep_, end, kSweptPerStep);
  Step step;
  for (const Version& version : versions) {
    if (!engine_.tables().is_shown(version)) add_prune(step.entries, version.lba, kMaxEntryBlocks);
  }
  if (!versions.empty()) step.sweep_on = versions.back().lba + 1;
  return step;
}

Pruner::Step Pruner::plan_gap(Gap gap, const GapProgress& progress) {
  Step step{.items = engine_.deaths_within(gap, progress.next, kFoundPerStep)};
  const auto is_kept_by_fork = [&](const Deaths& item)
                                   REQUIRES(engine_lock) { return timeline().keeps(item.birth, item.death); };
  // Such an item is a step of its own, since two may lead to the same releases.
  if (!step.items.empty() && is_kept_by_fork(step.items.front())) {
    step.items.resize(1);
    step.entries = engine_.find_unneeded(step.items.front().first);
    return step;
  }
  step.items.erase(std::ranges::find_if(step.items, is_kept_by_fork), step.items.end());
  for (const Deaths& item : step.items) {
    for_each_bit(item.first, progress.swept ? 0 : item.blocks, [&](Lba lba) REQUIRES(engine_lock) {
      if (engine_.tables().timelines.contains(lba)) add_prune(step.entries, lba, 0);
    });
    step.entries.push_back(
        {.kind = EntryKind::kUnindex, .word = item.death.value, .lba = item.first, .operand = item.birth.value});
  }
  return step;
}

void Pruner::advance(const Step& step) {
  if (sweep_) {
    sweep_ = step.sweep_on;
  } else if (gaps_.empty()) {
    items_unswept_ = 0;
    volume_.reset();
  } else if (step.items.empty()) {
    gaps_.erase(gaps_.begin());
  } else {
    GapProgress& progress = gaps_.begin()->second;
    progress.next = DeathIndex::key_after(step.items.back());
    stats_.index_items += step.items.size();
    // Each item may cost a read of one page of the version tree. Once the items have cost as much as sweeping the whole
    // tree would, a sweep does the rest.
    const bool pruned = !step.entries.empty() && step.entries.front().kind == EntryKind::kPrune;
    items_unswept_ += pruned ? step.items.size() : 0;
    if (items_unswept_ > engine_.tables().versions.head().pages + kFoundPerStep) start_sweep();
  }
}

// Format version 1 kept unused version-tree pages on a free list. Clearing them lets a checkpoint free their places.
bool Pruner::shorten_free_list(Lock& lock) {
  if (engine_.tables().versions.head().first_free == 0) return false;
  if (!engine_.admit(lock, {})) return true;
  for (int i = 0; i < kListedPerStep; ++i) engine_.release_listed_page(lock);
  engine_.yield(lock);
  return true;
}

}  // namespace logdisk

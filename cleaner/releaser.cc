#include "cleaner/releaser.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <set>

#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/tables/timeline.h"
#include "engine/tables/timelines.h"

namespace logdisk {
namespace {

constexpr size_t kUrgentSuspects = 4096;
constexpr unsigned kGroupsPerStep = 32;
constexpr uint64_t kGroupBlocks = Timelines::kGroupBlocks;

}  // namespace

bool Releaser::is_urgent() const { return timelines().suspects.size() >= kUrgentSuspects; }

bool Releaser::step(Lock& lock) {
  unsigned done = 0;
  while (done < kGroupsPerStep && step_once(lock)) ++done;
  return done > 0;
}

bool Releaser::step_once(Lock& lock) {
  std::optional<Step> step;
  const auto prepare = [&]() REQUIRES(engine_lock) {
    if ((step = plan())) engine_.touch(step->entries);
  };
  do {
    if (timelines().suspects.empty() && !has_backlog()) return false;
  } while (!engine_.admit(lock, {}) || !engine_.load(lock, prepare));
  // A volume that has come to need pruning meanwhile is work too, for the caller.
  if (!step) return has_backlog();
  const uint64_t used = engine_.tables().segments.used_blocks();
  if (!step->entries.empty()) engine_.commit(step->entries);
  stats_.blocks_released += used - engine_.tables().segments.used_blocks();
  advance(*step);
  engine_.yield(lock);
  return true;
}

// Null also if the pruner must go first, since it may be about to drop the same versions.
const Timeline* Releaser::next_untidy() const {
  const std::set<VolumeId>& untidy = timelines().untidy;
  if (untidy.empty()) return nullptr;
  const auto next = untidy.lower_bound(sweep_ ? volume_of(sweep_->last) : turn_);
  const Timeline& timeline = timelines().at(next != untidy.end() ? *next : *untidy.begin());
  return timeline.unpruned == 0 ? &timeline : nullptr;
}

// Suspects and untidy volumes take turns. But a remnant's suspects must go before it does.
std::optional<Releaser::Step> Releaser::plan() {
  const std::set<Lba>& suspects = timelines().suspects;
  const Timeline* untidy = suspects.empty() || (suspect_was_last_ && !is_urgent()) ? next_untidy() : nullptr;
  if (untidy != nullptr && untidy->unswept != 0) return plan_sweep(*untidy);
  const auto suspect = untidy != nullptr ? suspects.lower_bound(lba_in(untidy->id)) : suspects.begin();
  if (suspect != suspects.end() && (untidy == nullptr || volume_of(*suspect) == untidy->id)) {
    return Step{Step::Kind::kSuspect, *suspect, engine_.find_unneeded(*suspect)};
  }
  if (untidy == nullptr) return std::nullopt;
  return untidy->deleted != 0 ? plan_shrinking(*untidy) : Step{Step::Kind::kRest, lba_in(untidy->id)};
}

Releaser::Step Releaser::plan_sweep(const Timeline& timeline) {
  const Lba end = timelines().end_of(timeline);
  // The present of a volume without an origin holds all its blocks, and hides none.
  const bool with_present = timeline.origin != nullptr || timeline.deleted != 0;
  const Lba found = next_block(sweep_ ? sweep_->last + 1 : lba_in(timeline.id), end, with_present);
  if (found == end) return {Step::Kind::kEndSweep, lba_in(timeline.id)};
  const Lba group = found - found.value % kGroupBlocks;
  return {Step::Kind::kSweep, group, engine_.find_unneeded(group)};
}

// Merging a remnant into the next keeps chains of them short. Only the smaller one's blocks move, so that a large
// template is not passed down through every generation. Volumes in use gain nothing, which keeps their quotas fair.
bool Releaser::should_hand_down(const Timeline& remnant) const {
  if (remnant.clones.size() != 1) return false;
  const Timeline& heir = *remnant.clones.front();
  return heir.deleted != 0 && !heir.clones.empty() && remnant.map_items <= 2 * heir.map_items + kGroupBlocks &&
         engine_.room().spare_blocks() > 0 && !engine_.tables().totals.restoring;
}

Releaser::Step Releaser::plan_shrinking(const Timeline& remnant) {
  const Lba start = lba_in(remnant.id);
  if (!remnant.clones.empty() && !should_hand_down(remnant)) return {Step::Kind::kRest, start};
  const Lba end = timelines().end_of(remnant);
  const uint64_t missed = engine_.tables().pages.misses();
  const Lba first = next_block(start, end, true);
  if (first == end) {
    if (engine_.tables().pages.misses() == missed && remnant.map_items + remnant.own_blocks > 0)
      throw damaged("a deleted volume's counts are wrong");
    return {Step::Kind::kShrink, start, {{.kind = EntryKind::kRemove, .lba = start}}};
  }
  if (!remnant.clones.empty()) {
    return {Step::Kind::kShrink,
            start,
            {{.kind = EntryKind::kHandDown, .lba = first, .operand = std::min(kGroupBlocks, end - first)}}};
  }
  throw damaged("a deleted volume has blocks that cannot be freed");
}

Lba Releaser::next_block(Lba from, Lba end, bool with_present) {
  if (with_present) end = engine_.skip_unmapped(from, end);
  const std::optional<Version> past = from < end ? engine_.first_version_in(from, end) : std::nullopt;
  return past ? past->lba : end;
}

void Releaser::advance(const Step& step) {
  const VolumeId volume = volume_of(step.lba);
  suspect_was_last_ = step.kind == Step::Kind::kSuspect;
  switch (step.kind) {
    case Step::Kind::kSuspect: ++stats_.groups_examined; return engine_.clear_suspect(step.lba);
    case Step::Kind::kSweep:
      ++stats_.groups_examined;
      sweep_ = {step.lba + kGroupBlocks - 1, sweep_ ? sweep_->asked : timelines().at(volume).sweeps_asked};
      return;
    case Step::Kind::kEndSweep:
      if (!sweep_ || sweep_->asked == timelines().at(volume).sweeps_asked) engine_.mark_swept(volume);
      sweep_.reset();
      turn_ = timelines().at(volume).unswept != 0 ? volume + 1 : volume;
      return;
    case Step::Kind::kShrink:
      stats_.blocks_handed_down += step.entries.front().kind == EntryKind::kHandDown ? step.entries.front().operand : 0;
      turn_ = volume;
      return;
    case Step::Kind::kRest: return engine_.mark_tidy(volume);
  }
}

}  // namespace logdisk

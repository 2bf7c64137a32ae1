#include "engine/tables/timelines.h"

#include <fmt/core.h>

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"

namespace logdisk {
namespace {

// Beyond this many groups, a sweep of the whole volume finds the suspects.
constexpr size_t kMostSuspects = 16384;

Error contradiction() { return damaged("the list of volumes contradicts itself"); }

// Null if no clone forked in [first, end).
Timeline* smallest_clone(const Timeline& timeline, Epoch first, Epoch end) {
  Timeline* smallest = nullptr;
  for (Timeline* clone : timeline.clones_in(first, end)) {
    if (smallest == nullptr || clone->map_items < smallest->map_items) smallest = clone;
  }
  return smallest;
}

}  // namespace

Timelines::Timelines(const Geometry& geometry, const Root& root)
    : base(root.base), geometry_(geometry), main_(&all_.emplace_back()), last_id_(root.volumes.last) {
  by_id_[kMainDisk] = all_.begin();
  const Totals& totals = root.totals;
  static_cast<VolumeItem&>(*main_) = {.epoch = totals.epoch,
                                      .unindexed = totals.unindexed,
                                      .changed = totals.changed,
                                      .rollbacks = totals.rollbacks,
                                      .unpruned = totals.unpruned != 0 ? uint8_t{1} : uint8_t{0},
                                      .counted = {kMostDiskBlocks}};
  if (root.volumes.main_unswept != 0) ask_for_sweep(*main_);
}

Timeline* Timelines::find(VolumeId id) const {
  if (id == kMainDisk) return main_;
  const auto found = by_id_.find(id);
  return found != by_id_.end() ? &*found->second : nullptr;
}

Timeline* Timelines::first_from(VolumeId id) const {
  const auto found = by_id_.lower_bound(id);
  return found != by_id_.end() ? &*found->second : nullptr;
}

Timeline& Timelines::at(VolumeId id) const {
  Timeline* timeline = find(id);
  if (timeline == nullptr) throw damaged("the tables name a volume that does not exist");
  return *timeline;
}

bool Timelines::contains(Lba lba) const {
  const Timeline* timeline = find(volume_of(lba));
  return timeline != nullptr && lba < end_of(*timeline);
}

bool Timelines::has_origin(Lba lba) const {
  if (volume_of(lba) == kMainDisk) return base.shows(lba);
  const Timeline* timeline = find(volume_of(lba));
  return timeline != nullptr && timeline->origin != nullptr;
}

std::string Timelines::describe(Lba lba) const {
  const uint64_t offset = byte_offset(block_of(lba));
  const Timeline* timeline = find(volume_of(lba));
  if (timeline == main_) return fmt::format("disk offset {}", offset);
  if (timeline == nullptr || timeline->deleted != 0) return fmt::format("offset {} of a deleted volume", offset);
  return fmt::format("offset {} of volume '{}'", offset, text_of(timeline->profile.name));
}

Timeline& Timelines::add(const VolumeItem& item) {
  const Timeline* origin = find(item.origin_id);
  const bool has_fork = origin != nullptr && item.origin_id < item.id && item.fork < origin->epoch;
  if (item.id >= kEveryVolume || find(item.id) != nullptr || count() == kMaxTimelines || (item.fork && !has_fork) ||
      !item.epoch || item.epoch == kLive || item.profile.size.blocks == 0 ||
      item.profile.size.blocks > kMostDiskBlocks) {
    throw contradiction();
  }
  const auto later = by_id_.upper_bound(item.id);
  Timeline& timeline = *(by_id_[item.id] = all_.emplace(later != by_id_.end() ? later->second : all_.end()));
  static_cast<VolumeItem&>(timeline) = item;
  raise_last_id(item.id);
  link(timeline, item.origin_id, item.fork);
  remnants_ += item.deleted != 0 ? 1 : 0;
  if (item.deleted != 0 || item.unswept != 0) untidy.insert(item.id);
  return timeline;
}

void Timelines::link(Timeline& clone, VolumeId origin, Epoch fork) {
  clone.origin_id = fork ? origin : VolumeId{};
  clone.fork = fork;
  clone.origin = fork ? &at(origin) : nullptr;
  if (!fork) return;
  std::vector<Timeline*>& clones = clone.origin->clones;
  clones.insert(std::ranges::upper_bound(clones, fork, {}, &Timeline::fork), &clone);
  ++clones_;
}

void Timelines::unlink(Timeline& clone) {
  if (clone.origin != nullptr) clones_ -= std::erase(clone.origin->clones, &clone);
}

void Timelines::mark_deleted(Timeline& timeline) {
  if (timeline.id == kMainDisk || timeline.deleted != 0) throw contradiction();
  while (!timeline.catalog.points().empty()) forget_point(timeline, timeline.catalog.points().back().epoch);
  timeline.deleted = 1;
  ++remnants_;
  note_merge_possible(&timeline);
  note_merge_possible(timeline.origin);
  note_view_gone(timeline, timeline.settled_epoch());
}

void Timelines::remove(Timeline& remnant) {
  if (remnant.deleted == 0 || remnant.clones.size() > 1) throw contradiction();
  unlink(remnant);
  if (!remnant.clones.empty()) {
    Timeline& heir = *remnant.clones.front();
    unlink(heir);
    link(heir, remnant.origin_id, remnant.fork);
    note_merge_possible(&heir);
  } else if (remnant.origin != nullptr) {
    note_view_gone(*remnant.origin, remnant.fork);
  }
  note_merge_possible(remnant.origin);
  const VolumeId id = remnant.id;
  suspects.erase(suspects.lower_bound(lba_in(id)), suspects.lower_bound(lba_in(id + 1)));
  unpruned.erase(id);
  untidy.erase(id);
  all_.erase(by_id_.extract(id).mapped());
  --remnants_;
}

void Timelines::note_merge_possible(const Timeline* timeline) {
  if (timeline != nullptr && timeline->deleted != 0) untidy.insert(timeline->id);
}

// The present or a clone no longer shows the end of `epoch`. What that frees is hidden from every view that is left.
// So it is enough to look at the differences to one of those, and this chooses a near one.
void Timelines::note_view_gone(Timeline& timeline, Epoch epoch) {
  const bool deleted = timeline.deleted != 0;
  if (timeline.catalog.find(epoch) != nullptr || (!deleted && epoch == timeline.settled_epoch())) return;
  Timeline* twin = smallest_clone(timeline, epoch, epoch + 1);
  const uint64_t past = excess(timeline.own_blocks, timeline.live_blocks) + (timeline.fork ? timeline.map_items : 0);
  if (twin != nullptr && (deleted || twin->map_items < past)) return sweep_down_from(twin);
  prune_around(timeline, epoch);
  if (!deleted) return;
  Timeline* later = smallest_clone(timeline, epoch, kLive);
  if (later == nullptr) ask_for_sweep(timeline);
  sweep_down_from(later != nullptr ? later : smallest_clone(timeline, {}, kLive));
}

void Timelines::sweep_down_from(Timeline* clone) {
  for (; clone != nullptr; clone = clone->deleted != 0 ? smallest_clone(*clone, {}, kLive) : nullptr)
    ask_for_sweep(*clone);
}

void Timelines::add_point(Timeline& timeline, Point point) {
  const bool named = !point.name.empty();
  const bool is_pin = point.is_pin;
  if (timeline.deleted != 0 || point.epoch >= timeline.epoch || point.disk_size.blocks == 0 ||
      point.disk_size.blocks > size_of(timeline).blocks || (timeline.id && points_ == kMaxVolumePoints)) {
    throw damaged("the list of snapshots is malformed");
  }
  timeline.catalog.add(std::move(point));
  if (timeline.id == kMainDisk) return;
  ++points_;
  snapshots_ += named ? 1 : 0;
  pins_ += is_pin ? 1 : 0;
  ++point_changes_;
}

void Timelines::extend_name(Timeline& timeline, Epoch point, std::string_view more) {
  timeline.catalog.extend_name(point, more);
  if (timeline.id == kMainDisk || more.empty()) return;
  snapshots_ += timeline.catalog.find(point)->name.size() == more.size() ? 1 : 0;
  ++point_changes_;
}

void Timelines::forget_point(Timeline& timeline, Epoch point) {
  const Point* found = timeline.catalog.find(point);
  const bool named = found != nullptr && !found->name.empty();
  const bool is_pin = found != nullptr && found->is_pin;
  timeline.catalog.remove(point);
  prune_around(timeline, point);
  if (timeline.id == kMainDisk) return;
  --points_;
  snapshots_ -= named ? 1 : 0;
  pins_ -= is_pin ? 1 : 0;
  ++point_changes_;
}

void Timelines::forget_counts(Timeline& timeline) {
  for (std::vector<Timeline*> left{&timeline}; !left.empty();) {
    Timeline& next = *left.back();
    left.pop_back();
    next.catalog.forget_block_counts();
    if (next.id != kMainDisk && !next.catalog.points().empty()) ++point_changes_;
    if (next.origin != nullptr) next.counted = {next.shared_blocks = 0};
    for (Timeline* clone : next.clones) left.push_back(clone);
  }
}

void Timelines::prune_around(Timeline& timeline, Epoch epoch) {
  timeline.forgotten.insert(epoch);
  timeline.unpruned = 1;
  unpruned.insert(timeline.id);
  // The pruner finds what only forks keep in the death index alone.
  if (epoch < timeline.unindexed && !timeline.clones.empty()) ask_for_sweep(timeline);
}

void Timelines::prune_everywhere(Timeline& timeline) {
  prune_around(timeline, {});
  for (const Point& point : timeline.catalog.points()) timeline.forgotten.insert(point.epoch + 1);
}

void Timelines::end_pruning(Timeline& timeline) {
  timeline.unpruned = 0;
  timeline.forgotten.clear();
  unpruned.erase(timeline.id);
  // If nothing is old enough to keep an unindexed version, pruning has dropped them all: the death index is complete.
  if (!timeline.keeps({}, timeline.unindexed)) timeline.unindexed = {};
}

void Timelines::suspect(Lba lba) {
  const Lba group = lba - lba.value % kGroupBlocks;
  suspects.size() < kMostSuspects || suspects.contains(group) ? void(suspects.insert(group)) : ask_for_sweep(of(lba));
}

void Timelines::ask_for_sweep(Timeline& timeline) {
  untidy.insert(timeline.id);
  timeline.unswept = 1;
  ++timeline.sweeps_asked;
}

}  // namespace logdisk

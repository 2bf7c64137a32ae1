#include "recovery/volume_salvage.h"

#include <fmt/core.h>

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <map>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "engine/tables/timeline.h"
#include "engine/tables/volume_table.h"

namespace logdisk {
namespace {

constexpr size_t kItemsPerBatch = 4096;

VolumeItem nameless_volume(VolumeId id) {
  VolumeItem item{
      .id = id, .epoch = {1}, .changed = Changed::kInThisEpoch, .profile = {.size = DiskSize::of(kBlockBytes)}};
  set_text(item.profile.name, fmt::format("recovered-{}", id.value));
  return item;
}

void raise_epoch(Timeline& timeline, Epoch least) {
  timeline.epoch = std::max(timeline.epoch, std::min(least, kLive - 1));
}

}  // namespace

void VolumeSalvage::load(const VolumeTotals& totals, const RangeSet& lost_pages, RepairSpace& space) {
  for (uint64_t i = 0; i < std::min<uint64_t>(totals.count, kMaxTimelines); ++i) {
    const uint64_t index = i / kPerPage<VolumeItem>;
    const uint64_t copy = lost_pages.contains({VolumeTable::page_for(index, 0).value}) ? 1 : 0;
    const Block& page = tables_.pages.read(VolumeTable::page_for(index, copy));
    load_volume(page.as<PageOf<VolumeItem>>()[i % kPerPage<VolumeItem>]);
  }
  uint64_t points_lost = 0;
  for (uint64_t i = 0; i < std::min<uint64_t>(totals.point_count, kMaxVolumePoints); ++i) {
    const Block& page = tables_.pages.read(page_of(Table::kVolumePoints, i / kPerPage<VolumePointItem>));
    const VolumePointItem item = page.as<PageOf<VolumePointItem>>()[i % kPerPage<VolumePointItem>];
    const bool kept = item.volume != kMainDisk && !revived_.contains(item.volume) &&
                      succeeds([&] { timelines_.add_point(timelines_.at(item.volume), Point::of(item.point)); });
    points_lost += kept ? 0 : 1;
  }
  space.clear(Table::kVolumes);
  space.clear(Table::kVolumePoints);
  if (list_harmed_)
    report_.findings.emplace_back("the list of volumes was damaged; those that had no blocks of their own may be gone");
  if (points_lost > 0)
    report_.findings.push_back(fmt::format("{} snapshot(s) or recovery point(s) of volumes are gone", points_lost));
  report_.snapshots_harmed |= list_harmed_ || points_lost > 0;
}

void VolumeSalvage::load_volume(const VolumeItem& item) {
  list_harmed_ |= !succeeds([&] {
    if (item.fork && item.origin_id < item.id) {
      if (timelines_.find(item.origin_id) == nullptr) revive(item.origin_id);
      if (revived_.contains(item.origin_id)) raise_epoch(timelines_.at(item.origin_id), item.fork + 1);
    }
    timelines_.add(item);
  });
}

Timeline& VolumeSalvage::revive(VolumeId id) {
  Timeline& timeline = timelines_.add(nameless_volume(id));
  revived_.insert(id);
  return timeline;
}

void VolumeSalvage::cover(Lba lba, Epoch epoch) {
  if (volume_of(lba) == kMainDisk) return;
  Timeline* found = timelines_.find(volume_of(lba));
  Timeline& timeline = found != nullptr ? *found : revive(volume_of(lba));
  if (!timelines_.contains(lba)) timeline.profile.size = DiskSize::of(byte_offset(block_of(lba) + 1));
  raise_epoch(timeline, epoch);
}

void VolumeSalvage::adopt_strays() {
  for (Lba next = lba_in({1});; tables_.evict()) {
    const std::vector<MapItem> items = tables_.map.items_from(next, kItemsPerBatch);
    for (const auto& [lba, mapping] : items) cover(lba, mapping.birth);
    if (items.empty()) break;
    next = items.back().lba + 1;
  }
  for (Lba next = lba_in({1});; tables_.evict()) {
    const std::vector<Version> versions = tables_.versions.versions_in(next, {UINT64_MAX}, kItemsPerBatch);
    for (const Version& version : versions) cover(version.lba, version.death);
    if (versions.empty()) break;
    next = versions.back().lba + 1;
  }
}

bool VolumeSalvage::make_room_for(Lba lba, bool after_gap) {
  if (list_harmed_ || after_gap) cover(lba, {});
  return timelines_.contains(lba);
}

void VolumeSalvage::follow(const Entry& entry, bool after_gap) {
  if (!list_harmed_ && !after_gap) return;
  const VolumeId id = volume_of(entry.lba);
  if (entry.kind == EntryKind::kVolume && timelines_.find(id) == nullptr) {
    VolumeItem item = nameless_volume(id);
    if (Timeline* origin = timelines_.find(VolumeId{} + entry.operand); origin != nullptr && entry.word != 0) {
      item.origin_id = origin->id;
      item.fork = {entry.word};
      raise_epoch(*origin, item.fork + 1);
    }
    // The description that follows sets only what is not zero.
    item.profile = {.size = DiskSize::of(1)};
    timelines_.add(item);
    revived_.insert(id);
  } else if (entry.kind == EntryKind::kDelete ||
             (entry.kind == EntryKind::kDescribe && (after_gap || revived_.contains(id)))) {
    // The name comes first in a profile, and its words of zeroes are not logged.
    if (entry.kind == EntryKind::kDescribe && entry.word == 0) timelines_.at(id).profile.name = {};
    tables_.apply(entry);
  }
}

void VolumeSalvage::report_doubts(const RangeSet& uncertain_past) {
  RangeSet all = std::exchange(report_.unvouched, {});
  for (const VolumeId id : revived_) all.add(lba_in(id), lba_in(id + 1));
  std::map<VolumeId, RangeSet> for_clones;
  std::set<std::string> names;
  for (Timeline& timeline : timelines_.all()) {
    const uint64_t blocks = timelines_.size_of(timeline).blocks;
    RangeSet doubts = timeline.origin != nullptr ? for_clones[timeline.origin_id] : RangeSet();
    doubts.add_blocks_of(all, timeline.id, blocks);
    if (!timeline.clones.empty()) {
      (for_clones[timeline.id] = doubts).add_blocks_of(uncertain_past, timeline.id, blocks);
      // Its origin or its end may be lost, so the doubt goes beyond the blocks that were found.
      if (revived_.contains(timeline.id)) for_clones[timeline.id].add({}, {kMostDiskBlocks});
    }
    doubts.remove({blocks}, {kMostDiskBlocks});
    if (!doubts.empty() || uncertain_past.overlaps(lba_in(timeline.id), lba_in(timeline.id + 1))) {
      timeline.changed = Changed::kInThisEpoch;
      timeline.catalog.forget_block_counts();
      if (timeline.origin != nullptr) timeline.counted = {timeline.shared_blocks = 0};
    }
    if (timeline.id == kMainDisk) report_.unvouched = doubts;
    if (timeline.id == kMainDisk || timeline.deleted != 0) continue;
    // The entry that named a volume, or that deleted its namesake, may be lost.
    const std::string name = text_of(timeline.profile.name);
    // If the record with a name's first word is lost, its other words lie over the stand-in.
    set_text(timeline.profile.name, name);
    if (name.empty() || !names.insert(name).second) timeline.profile.name = nameless_volume(timeline.id).profile.name;
    if (!doubts.empty()) report_.unvouched_in_volumes[text_of(timeline.profile.name)] = std::move(doubts);
  }
}

}  // namespace logdisk

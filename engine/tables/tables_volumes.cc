// What the log entries for whole volumes and their points do to the tables.
#include <bit>
#include <chrono>
#include <cstdint>
#include <optional>
#include <utility>

#include "engine/base/clock.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "engine/tables/entries.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"

namespace logdisk {
namespace {

// Going through this many points or volumes costs about as much as replaying the write of one block.
constexpr uint64_t kListedPerUnitOfWork = 16;

}  // namespace

void Tables::apply_to_volume(const Entry& entry) {
  const Epoch epoch{entry.word};
  const VolumeId volume = volume_of(entry.lba);
  switch (entry.kind) {
    case EntryKind::kPoint:
      require_of_entry(epoch == main().epoch);
      return add_point(main(), entry.operand, std::bit_cast<DiskSize>(entry.lba));
    case EntryKind::kName: return timelines.extend_name(main(), epoch, name_part(entry));
    case EntryKind::kVolumePoint:
    case EntryKind::kVolumeName:
      if (volume != kEveryVolume) return mark_named_volume(timelines.at(volume), entry);
      for (Timeline& timeline : timelines.all()) {
        if (timeline.id != kMainDisk && timeline.deleted == 0) mark_named_volume(timeline, entry);
      }
      work_ += timelines.count();
      return;
    case EntryKind::kCut: return cut(timelines.at(volume), entry);
    case EntryKind::kForget: return forget(timelines.at(volume), epoch);
    case EntryKind::kPruned: return timelines.end_pruning(timelines.at(volume));
    case EntryKind::kRollback:
      require_of_entry(!epoch || timelines.at(volume).catalog.find(epoch) != nullptr);
      totals.restoring = epoch ? std::optional(View(volume, epoch)) : std::nullopt;
      if (epoch) ++timelines.at(volume).rollbacks;
      return changes.note_all();
    case EntryKind::kVolume: return add_volume(entry);
    case EntryKind::kDescribe: return describe_volume(timelines.at(volume), entry);
    case EntryKind::kDelete:
      if (is_restoring(volume)) totals.restoring.reset();
      work_ += timelines.at(volume).catalog.points().size() + timelines.count() / kListedPerUnitOfWork;
      return timelines.mark_deleted(timelines.at(volume));
    case EntryKind::kRemove: return remove_volume(timelines.at(volume));
    default: require_of_entry(false);
  }
}

// Its size is the least possible until it is described, in the same request.
void Tables::add_volume(const Entry& entry) {
  VolumeItem item{.id = volume_of(entry.lba), .fork = {entry.word}, .epoch = {1}, .profile = {.size = DiskSize::of(1)}};
  require_of_entry(item.id > timelines.last_id());
  std::optional<uint64_t> shared = 0;
  if (item.fork) {
    Timeline& origin = timelines.at(item.origin_id = VolumeId{} + entry.operand);
    const Point* point = origin.catalog.find(item.fork);
    const bool of_present = item.fork == origin.settled_epoch() && !is_restoring(origin.id);
    require_of_entry(origin.deleted == 0 && (point != nullptr || (of_present && item.fork + 1 != kLive)));
    shared = of_present ? origin.shown_blocks() : point->blocks;
    if (item.fork == origin.epoch) {
      ++origin.epoch;
      if (origin.changed == Changed::kInThisEpoch) origin.changed = Changed::kBeforeLastFork;
    }
  }
  item.shared_blocks = shared.value_or(0);
  item.counted = {shared ? kMostDiskBlocks : 0};
  timelines.add(item);
}

void Tables::describe_volume(Timeline& timeline, const Entry& entry) {
  auto words = std::bit_cast<ProfileWords>(timeline.profile);
  require_of_entry(timeline.id != kMainDisk && entry.word < words.size());
  words[entry.word] = entry.operand;
  const auto profile = std::bit_cast<VolumeProfile>(words);
  require_of_entry(profile.size.blocks >= timeline.profile.size.blocks && profile.size.blocks <= kMostDiskBlocks);
  timeline.profile = profile;
}

void Tables::add_point(Timeline& timeline, uint64_t unix_milliseconds, DiskSize size) {
  require_of_entry(timeline.epoch + 1 != kLive);
  const Epoch ended = std::exchange(timeline.epoch, timeline.epoch + 1);
  timelines.add_point(
      timeline, {ended, WallTime(std::chrono::milliseconds(unix_milliseconds)), size, {}, timeline.shown_blocks()});
  timeline.changed = Changed::kBeforeLastPoint;
}

void Tables::mark_named_volume(Timeline& timeline, const Entry& entry) {
  require_of_entry(timeline.id != kMainDisk);
  if (entry.kind == EntryKind::kVolumePoint) return add_point(timeline, entry.operand, timeline.profile.size);
  const Epoch point = volume_of(entry.lba) == kEveryVolume ? timeline.epoch - 1 : Epoch{entry.word};
  timelines.extend_name(timeline, point, name_part(entry));
}

// For history, the volume has changed since its last point just as before.
void Tables::cut(Timeline& timeline, const Entry& entry) {
  require_of_entry(timeline.deleted == 0 && timeline.epoch + 1 != kLive);
  const Epoch ended = std::exchange(timeline.epoch, timeline.epoch + 1);
  if (timeline.changed == Changed::kInThisEpoch) timeline.changed = Changed::kBeforeLastFork;
  if (entry.word == 0) return;
  timelines.add_point(timeline, {.epoch = ended,
                                 .time = WallTime(std::chrono::milliseconds(entry.operand)),
                                 .disk_size = timelines.size_of(timeline),
                                 .blocks = timeline.shown_blocks(),
                                 .is_pin = true});
}

void Tables::forget(Timeline& timeline, Epoch point) {
  require_of_entry(totals.restoring != View(timeline.id, point));
  // Removing a point shifts the later ones in the list.
  work_ += timeline.catalog.points().size() / kListedPerUnitOfWork;
  timelines.forget_point(timeline, point);
  ++points_forgotten;
}

void Tables::remove_volume(Timeline& remnant) {
  require_of_entry(remnant.map_items == 0 && remnant.own_blocks == 0);
  if (!remnant.clones.empty()) views.forget_shortcuts();
  work_ += timelines.count() / kListedPerUnitOfWork;
  timelines.remove(remnant);
}

}  // namespace logdisk

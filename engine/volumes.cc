#include "engine/volumes.h"

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/format/format.h"
#include "engine/lookup.h"
#include "engine/tables/block_map.h"
#include "engine/tables/entries.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"
#include "engine/tables/timelines.h"

namespace logdisk {

std::vector<VolumeId> Volumes::all() const {
  std::vector<VolumeId> ids;
  for (const Timeline& timeline : core_.tables.timelines.all()) {
    if (timeline.deleted == 0) ids.push_back(timeline.id);
  }
  return ids;
}

size_t Volumes::named_count() const { return core_.tables.timelines.volume_count(); }

const VolumeItem* Volumes::find(VolumeId id) const {
  const Timeline* timeline = core_.tables.timelines.find(id);
  return timeline != nullptr && timeline->deleted == 0 ? timeline : nullptr;
}

const VolumeItem* Volumes::find(std::string_view name) const {
  if (name.empty() || name.size() > kMaxNameBytes || name.find('\0') != std::string_view::npos) return nullptr;
  decltype(VolumeProfile::name) padded{};
  set_text(padded, name);
  for (const Timeline& timeline : core_.tables.timelines.all()) {
    if (timeline.deleted == 0 && timeline.profile.name == padded) return &timeline;
  }
  return nullptr;
}

const VolumeItem* Volumes::first_from(VolumeId id) const { return core_.tables.timelines.first_from(id); }

DiskSize Volumes::size(VolumeId id) const { return core_.tables.timelines.size_of(require_volume(core_, id)); }

uint64_t Volumes::client_bytes(VolumeId id) const { return require_volume(core_, id).client_bytes; }

bool Volumes::has_clones(VolumeId id) const { return !require_volume(core_, id).clones.empty(); }

std::optional<Error> Volumes::obstacle(std::optional<View> source) const {
  const Timelines& timelines = core_.tables.timelines;
  if (timelines.volume_count() >= kMaxVolumes) return Error(ENOSPC, "the limit is {} volumes; delete one", kMaxVolumes);
  if (timelines.count() >= kMaxTimelines) {
    return Error(ENOSPC, "the limit is {} volumes, with the deleted ones that clones still read; delete some clones",
                 kMaxTimelines);
  }
  if (timelines.last_id() + 1 >= kEveryVolume || (source && require_volume(core_, source->volume).epoch + 1 == kLive)) {
    return Error(ENOSPC, "the image has had as many volumes or points as it can number; copy the disks to a new image");
  }
  if (core_.room.spare_blocks() == 0 || (source && !core_.room.may_keep_past())) {
    return Error(ENOSPC, "the store is too full for another volume; delete a volume or a snapshot, or {}",
                 core_.geometry.sizes().how_to_get_room());
  }
  return std::nullopt;
}

VolumeId Volumes::add(const VolumeProfile& profile, std::optional<View> source) {
  const Timelines& timelines = core_.tables.timelines;
  const VolumeId id = timelines.last_id() + 1;
  std::vector<Entry> entries{{.kind = EntryKind::kVolume, .lba = lba_in(id)}};
  if (source) {
    entries[0].word = (source->is_live() ? timelines.at(source->volume).settled_epoch() : source->epoch).value;
    entries[0].operand = source->volume.value;
  }
  add_description(entries, id, {}, profile);
  core_.commit(entries);
  return id;
}

void Volumes::describe(VolumeId id, const VolumeProfile& profile) {
  std::vector<Entry> entries;
  add_description(entries, id, require_volume(core_, id).profile, profile);
  if (!entries.empty()) core_.commit(entries);
}

void Volumes::remove(VolumeId id) {
  Entry entry{.kind = EntryKind::kDelete, .lba = lba_in(require_volume(core_, id).id)};
  core_.commit({&entry, 1});
}

// Writes keep the count right for the blocks that it has passed, so clients may go on meanwhile.
void Volumes::count_shared(Lock& lock, VolumeId id) {
  Tables& tables = core_.tables;
  const auto is_due = [&]() REQUIRES(engine_lock) {
    return find(id) != nullptr && !tables.timelines.at(id).is_counted();
  };
  while (is_due()) {
    uint64_t found = 0;
    Lba next;
    tables.pages.load(lock, [&]() REQUIRES(engine_lock) {
      if (!is_due()) return;
      const Timeline& clone = tables.timelines.at(id);
      const Lba end{clone.profile.size.blocks};
      Lba block =
          clone.origin != nullptr ? tables.views.skip_to_shown(*clone.origin, clone.fork, clone.counted, end) : end;
      next = block + kMappingsPerPage < end ? block + kMappingsPerPage : Lba{kMostDiskBlocks};
      for (found = 0; block < std::min(next, end); ++block) {
        const bool shows = tables.map.get(lba_in(id, block)).place() == kOriginPlace;
        found += shows && is_own(tables.views.below_quickly(clone, block).place) ? 1 : 0;
      }
    });
    if (!is_due()) return;
    tables.timelines.at(id).shared_blocks += found;
    tables.timelines.at(id).counted = next;
    core_.yield(lock);
  }
}

}  // namespace logdisk

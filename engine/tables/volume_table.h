// Loads the named volumes and their points from their pages, and saves them there. The engine's lock guards it.
#pragma once

#include <cstdint>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/volume_format.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/timeline.h"
#include "engine/tables/timelines.h"

namespace logdisk {

class VolumeTable {
 public:
  static constexpr uint64_t kCopies = 2;

  explicit VolumeTable(Timelines& timelines) : timelines_(timelines) {}

  static uint64_t volume_pages(uint64_t count) { return divide_up(count, kPerPage<VolumeItem>); }
  static uint64_t point_pages(uint64_t count) { return divide_up(count, kPerPage<VolumePointItem>); }
  // The copies lie so far apart that they share no inner page but the root.
  static PageId page_for(uint64_t page, uint64_t copy) {
    return page_of(Table::kVolumes, copy * (kTablePages / kCopies) + page);
  }

  void load(PageTree& pages, const VolumeTotals& totals);
  // Copies what changed into the pages. If it throws, the next call starts over.
  void save(PageTree& pages);
  // The new pages that save() will make.
  [[nodiscard]] uint64_t unsaved_pages() const;
  // Whether a checkpoint must record the volume as unswept.
  [[nodiscard]] bool is_unswept(const Timeline& timeline) const;

 private:
  void save_volumes(PageTree& pages);
  void save_points(PageTree& pages);

  Timelines& timelines_;
  std::vector<VolumeItem> saved_;  // What the pages hold, or empty if that is not known.
  uint64_t volume_pages_ = 0;
  uint64_t point_pages_ = 0;
  uint64_t point_changes_ = 0;
};

}  // namespace logdisk

#include "engine/tables/room.h"

#include <algorithm>
#include <cstdint>

#include "engine/base/types.h"
#include "engine/tables/version_tree.h"

namespace logdisk {

// A named volume may take longer writes than a small main disk can.
Geometry Room::sizes() const {
  Geometry sizes = geometry_;
  if (tables_.timelines.count() > 0) sizes.disk_blocks = kMostDiskBlocks;
  return sizes;
}

uint64_t Room::capacity_blocks(bool with_points) const {
  uint64_t pages = 0;
  if (with_points) {
    const uint64_t live = tables_.totals.live_blocks;
    const uint64_t longest = geometry_.longest_write_blocks() + 1;
    // A trim writes no data, so its worst case may use the space reserved for one 4 MiB write.
    const uint64_t borrowed = sizes().long_write_segments() * geometry_.pairs_per_segment();
    pages = std::max(tables_.versions.most_growth(live), excess(pages_for_steps(live, longest), borrowed)) +
            tables_.deaths.most_growth(std::min(live, longest));
  }
  return sizes().capacity_blocks(tables_.segments.table_count() + segments_owed(pages));
}

bool Room::fits(uint64_t new_pages, uint64_t new_blocks) const {
  return geometry_.holds(tables_.segments.used_blocks() + new_blocks,
                         tables_.segments.table_count() + segments_owed(new_pages));
}

uint64_t Room::pages_for(uint64_t new_versions, bool indexed) const {
  if (!has_points()) return 0;
  return tables_.versions.most_growth(new_versions) + (indexed ? tables_.deaths.most_growth(new_versions) : 0);
}

uint64_t Room::pages_for_steps(uint64_t new_versions, uint64_t step) const {
  const uint64_t growth = tables_.versions.most_growth(new_versions);
  return growth + VersionTree::most_growth(std::min(step, new_versions), tables_.versions.head().pages + growth);
}

bool Room::may_index(uint64_t new_blocks) const {
  return !tables_.segments.host_full() && tables_.segments.used_blocks() + new_blocks <= capacity_blocks();
}

uint64_t Room::segments_owed(uint64_t new_pages) const {
  return divide_up(excess(wanted_pairs() + new_pages, tables_.free_pairs.count()), geometry_.pairs_per_segment());
}

uint64_t Room::surplus_table_segments() const {
  const uint64_t pairs = tables_.free_pairs.count() + tables_.free_pairs.released_count() +
                         tables_.versions.cleared_pages() + tables_.deaths.cleared_pages() +
                         tables_.map.tree.cleared_pages();
  return excess(pairs, wanted_pairs()) / geometry_.pairs_per_segment();
}

uint64_t Room::wanted_pairs() const { return tables_.pages.unplaced_pages() + tables_.unsaved_pages() + kPageMargin; }

}  // namespace logdisk

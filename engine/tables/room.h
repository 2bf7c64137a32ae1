// How much the store can keep, given what its tables take now and may come to take.
//
// There are two limits. Writes stop at capacity_blocks(), which leaves room for one 4 MiB write and, while a point
// or a clone exists, for the past versions that trimming the whole disk would add. Trims and rollbacks add only past
// versions, and may go on while fits() holds. Neither limit includes the cleaner's reserve, so deleting a point always
// works. The engine's lock guards it.
#pragma once

#include <cstdint>

#include "engine/base/types.h"
#include "engine/format/geometry.h"
#include "engine/tables/tables.h"

namespace logdisk {

class Room {
 public:
  // New pages that one request and a checkpoint can add, apart from those for past versions.
  static constexpr uint64_t kPageMargin = 24;

  Room(const Geometry& geometry, const Tables& tables) : geometry_(geometry), tables_(tables) {}

  // The most blocks that can be kept, live and pinned.
  [[nodiscard]] uint64_t capacity_blocks(bool with_points) const;
  [[nodiscard]] uint64_t capacity_blocks() const { return capacity_blocks(has_points()); }
  [[nodiscard]] uint64_t spare_blocks() const { return excess(capacity_blocks(), tables_.segments.used_blocks()); }
  // Whether the data fits the lower capacity that a first point or clone brings.
  [[nodiscard]] bool may_keep_past() const { return tables_.segments.used_blocks() <= capacity_blocks(true); }
  // Whether the tables can grow by `new_pages`, and the data by `new_blocks`, without using the cleaner's reserve.
  [[nodiscard]] bool fits(uint64_t new_pages, uint64_t new_blocks = 0) const;

  // The most table pages that `new_versions` past versions can add.
  [[nodiscard]] uint64_t pages_for(uint64_t new_versions, bool indexed) const;
  // The version tree's pages to reserve if the versions come in requests of `step`, each admitted for its worst case.
  [[nodiscard]] uint64_t pages_for_steps(uint64_t new_versions, uint64_t step) const;
  // Whether a request may add to the death index. On a full store, that room is needed for the version tree.
  [[nodiscard]] bool may_index(uint64_t new_blocks) const;

  // The free segments that the next checkpoint needs, if `new_pages` more pages are made first.
  [[nodiscard]] uint64_t segments_owed(uint64_t new_pages) const;
  // The segments that the tables could give back if their pages were packed.
  [[nodiscard]] uint64_t surplus_table_segments() const;

 private:
  [[nodiscard]] bool has_points() const { return tables_.timelines.keep_any_past(); }
  [[nodiscard]] Geometry sizes() const;
  [[nodiscard]] uint64_t wanted_pairs() const;

  const Geometry& geometry_;
  const Tables& tables_;
};

}  // namespace logdisk

// One volume's points: named snapshots and automatic recovery points, oldest first.
// The engine's lock guards it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <string_view>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/tables/page_tree.h"

namespace logdisk {

inline constexpr uint64_t kPointsPerPage = kPerPage<PointItem>;

class Catalog {
 public:
  // These three are for the main disk, whose points have a table of their own.
  void load(PageTree& pages, uint32_t count);
  // Finds the pages that format version 1 kept after their points were deleted, so that the next save() clears them.
  void find_surplus_pages(PageTree& pages);
  // Copies the points into their pages if any changed. If it throws, the next call starts over.
  void save(PageTree& pages);

  void add(Point point);
  void extend_name(Epoch epoch, std::string_view more);
  void remove(Epoch epoch);
  void forget_block_counts();

  [[nodiscard]] const std::vector<Point>& points() const { return points_; }
  [[nodiscard]] size_t named_count() const;
  [[nodiscard]] const Point* find(Epoch epoch) const;
  [[nodiscard]] const Point* find(std::string_view name) const;
  // The points that show a version with this lifetime.
  [[nodiscard]] std::span<const Point> showing(Epoch birth, Epoch death) const;
  // Whether a point shows a live block that was born in epoch `birth`.
  [[nodiscard]] bool pins(Epoch birth) const { return !points_.empty() && points_.back().epoch >= birth; }
  // The epoch of the last point before `epoch`, or zero.
  [[nodiscard]] Epoch last_before(Epoch epoch) const;
  // The new pages that save() will make.
  [[nodiscard]] uint64_t unsaved_pages() const { return excess(pages_needed(), saved_pages_); }

 private:
  [[nodiscard]] uint64_t pages_needed() const { return divide_up(points_.size(), kPointsPerPage); }
  [[nodiscard]] size_t index_of(Epoch epoch) const;

  std::vector<Point> points_;
  uint64_t saved_pages_ = 0;
  bool changed_ = false;
};

}  // namespace logdisk

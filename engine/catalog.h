// The points: named snapshots and automatic recovery points, oldest first. The engine's lock guards it.
#pragma once

#include <string>

#include "engine/page_tree.h"

namespace logdisk {

inline constexpr size_t kMaxPoints = 8192;

struct Point {
  Epoch epoch;
  WallTime time;
  uint64_t disk_blocks = 0;
  std::string name;  // Empty for an automatic point, which may be dropped to make room.
};

class Catalog {
 public:
  void load(PageTree& pages, uint32_t count);
  // Copies the points into their pages if any changed.
  void save(PageTree& pages);

  void add(Point point);
  void extend_name(Epoch epoch, std::string_view more);
  void remove(Epoch epoch);

  [[nodiscard]] const std::vector<Point>& points() const { return points_; }
  [[nodiscard]] size_t named_count() const;
  [[nodiscard]] const Point* find(Epoch epoch) const;
  [[nodiscard]] const Point* find(std::string_view name) const;
  // The points that show a version with this lifetime.
  [[nodiscard]] std::span<const Point> showing(Epoch birth, Epoch death) const;
  // Whether a point shows a live block that was born then.
  [[nodiscard]] bool pins(Epoch birth) const { return !points_.empty() && points_.back().epoch >= birth; }

 private:
  [[nodiscard]] size_t index_of(Epoch epoch) const;

  std::vector<Point> points_;
  bool changed_ = false;
};

}  // namespace logdisk

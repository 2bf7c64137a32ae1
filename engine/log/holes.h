// Dead blocks in partly live segments, queued for the log writer to put data in.
// They obey the reuse rules in segments.h: they come from closed segments, and wait until their death is durable.
// The engine's lock guards it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <optional>
#include <utility>
#include <vector>

#include "engine/base/types.h"
#include "engine/tables/segments.h"

namespace logdisk {

class Holes {
 public:
  explicit Holes(Segments& segments) : segments_(segments) {}

  // Takes over a claimed segment whose `places`, in ascending order, were dead as of record `dead_by`.
  void add(SegmentId segment, std::vector<Pba> places, Sequence dead_by) {
    supplied_ = true;
    count_ += places.size();
    queue_.push_back({segment, std::move(places), dead_by});
  }

  std::optional<Pba> take(Sequence durable) {
    for (; !queue_.empty() && queue_.front().dead_by <= durable; queue_.pop_front()) {
      Supply& supply = queue_.front();
      if (supply.taken < supply.places.size()) {
        --count_;
        segments_.note_reuse(supply.segment);
        return supply.places[supply.taken++];
      }
      filled_.push_back(supply.segment);
    }
    return std::nullopt;
  }

  // Whether the next `count` calls of take() would come to holes that may not be filled yet.
  [[nodiscard]] bool await_flush(uint64_t count, Sequence durable) const {
    for (auto supply = queue_.begin(); supply != queue_.end() && count > 0; ++supply) {
      if (supply->dead_by > durable) return true;
      count = excess(count, supply->places.size() - supply->taken);
    }
    return false;
  }

  // Calls `visit` for the places that the next `count` calls of take() may give.
  template <class Visitor>
  void for_each_upcoming(uint64_t count, Visitor visit) const {
    for (auto supply = queue_.begin(); supply != queue_.end() && count > 0; ++supply) {
      for (size_t i = supply->taken; i < supply->places.size() && count > 0; ++i, --count) visit(supply->places[i]);
    }
  }

  // Call once the request that took holes has been applied, since only open segments may gain blocks.
  void close_filled() {
    for (const SegmentId segment : filled_) segments_.close(segment);
    filled_.clear();
  }

  // Drops all queued holes and closes their segments. Returns whether there were any.
  bool clear() {
    for (const Supply& supply : queue_) segments_.close(supply.segment);
    count_ = 0;
    supplied_ = false;
    return !std::exchange(queue_, {}).empty();
  }

  [[nodiscard]] uint64_t count() const { return count_; }
  // Whether holes were added since the last clear(), and all have been taken.
  [[nodiscard]] bool ran_out() const { return supplied_ && count_ == 0; }

 private:
  struct Supply {
    SegmentId segment;
    std::vector<Pba> places;
    Sequence dead_by;
    size_t taken = 0;
  };

  Segments& segments_;
  std::deque<Supply> queue_;
  std::vector<SegmentId> filled_;
  uint64_t count_ = 0;
  bool supplied_ = false;
};

}  // namespace logdisk

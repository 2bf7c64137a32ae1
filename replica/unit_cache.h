// Ranges of packs, or units that were opened, up to a limit. Any thread may call.
#pragma once

#include <cstdint>
#include <iterator>
#include <list>
#include <map>
#include <memory>
#include <utility>

#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "replica/bytes.h"
#include "replica/format.h"

namespace logdisk::replica {

class UnitCache {
 public:
  struct Found {
    std::shared_ptr<const Bytes> bytes;  // Null if there is none.
    UnitRef range;
  };

  explicit UnitCache(uint64_t limit_bytes) : limit_bytes_(limit_bytes) {}

  // What was added for a range that covers the unit.
  Found find(const UnitRef& unit) {
    const MutexLock lock(mutex_);
    const auto later = by_range_.upper_bound({unit.pack, unit.offset, UINT32_MAX});
    if (later == by_range_.begin()) return {};
    const auto [range, item] = *std::prev(later);
    if (range.pack != unit.pack || uint64_t{range.offset} + range.bytes < uint64_t{unit.offset} + unit.bytes) return {};
    by_use_.splice(by_use_.begin(), by_use_, item);
    return *item;
  }

  void add(const UnitRef& range, std::shared_ptr<const Bytes> bytes) {
    std::list<Found> added{{std::move(bytes), range}};
    const MutexLock lock(mutex_);
    if (!by_range_.emplace(range, added.begin()).second) return;
    bytes_ += weight(added.front());
    by_use_.splice(by_use_.begin(), added);
    for (; bytes_ > limit_bytes_; by_use_.pop_back()) {
      bytes_ -= weight(by_use_.back());
      by_range_.erase(by_use_.back().range);
    }
  }

  void clear() {
    const MutexLock lock(mutex_);
    by_range_.clear();
    by_use_.clear();
    bytes_ = 0;
  }

 private:
  static uint64_t weight(const Found& item) { return item.bytes->size() + 256; }

  const uint64_t limit_bytes_;
  Mutex mutex_;
  std::list<Found> by_use_ GUARDED_BY(mutex_);  // The most recently used first.
  std::map<UnitRef, std::list<Found>::iterator> by_range_ GUARDED_BY(mutex_);
  uint64_t bytes_ GUARDED_BY(mutex_) = 0;
};

}  // namespace logdisk::replica

// Brings the scattered blocks ahead of a scan into the cache, a wide window at a time and in the store's order.
// The wider the window, the more of its blocks lie close enough to share an I/O. That pays only on a store that is slow
// at small reads. It follows one scan at a time, which bounds its share of the cache.
// Any thread may call. Private to disk/.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <deque>
#include <memory>
#include <thread>
#include <vector>

#include "disk/scan_position.h"
#include "engine/base/clock.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"

namespace logdisk {

class Gatherer {
 public:
  explicit Gatherer(Engine& engine) : engine_(engine) {}
  Gatherer(const Gatherer&) = delete;
  Gatherer& operator=(const Gatherer&) = delete;
  ~Gatherer();

  // From now on nothing is gathered, and nobody waits.
  void stop();

  // Call before reading ahead at `position`. Returns once the blocks there are in the cache, if they are worth it.
  void await(const ScanPosition& position);
  // The scan's reader has got here. Returns whether the blocks here have been gathered, and were slow to come.
  bool reach(const ScanPosition& position);

 private:
  struct Window {
    [[nodiscard]] bool holds(const ScanPosition& at) const {
      return at.view == start.view && at.offset >= start.offset && at.offset < end;
    }

    const ScanPosition start;
    const uint64_t end;
    // The thread sets these, and `loaded` last.
    std::vector<Lba> blocks;
    bool slow = false;
    bool cached = false;  // Whether most of the blocks came in time.
    bool loaded = false;
  };

  [[nodiscard]] std::shared_ptr<Window> find(const ScanPosition& position) const REQUIRES(mutex_);
  [[nodiscard]] bool continues(const ScanPosition& position) const REQUIRES(mutex_);
  [[nodiscard]] bool may_open(const ScanPosition& position) const REQUIRES(mutex_);
  std::shared_ptr<Window> open(ScanPosition position) REQUIRES(mutex_);
  [[nodiscard]] std::shared_ptr<Window> next_to_load() const REQUIRES(mutex_);
  void work();
  bool load(Window& window) EXCLUDES(mutex_);

  Engine& engine_;
  Mutex mutex_;  // Taken before the engine's lock.
  std::condition_variable changed_;
  std::deque<std::shared_ptr<Window>> windows_ GUARDED_BY(mutex_);  // In ascending order.
  Duration last_used_ GUARDED_BY(mutex_){};
  Duration paused_until_ GUARDED_BY(mutex_){};
  std::atomic<bool> stopping_ = false;
  std::thread thread_ GUARDED_BY(mutex_);  // Started for the first window.
};

}  // namespace logdisk

// Notices that a call which has no time limit is taking long, so that it need not wait in silence.
// It is all in this header, since the RBD module cannot link the engine.
#pragma once

#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <list>
#include <thread>
#include <utility>

#include "engine/base/clock.h"
#include "engine/base/doorbell.h"
#include "engine/base/logging.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"

namespace logdisk {

class StallWatch {
 public:
  // Marks one call, for the length of a scope.
  class Wait {
   public:
    explicit Wait(StallWatch& watch) : watch_(watch) {
      const MutexLock lock(watch_.mutex_);
      start_ = watch_.starts_.insert(watch_.starts_.end(), Clock().elapsed());
    }
    Wait(const Wait&) = delete;
    Wait& operator=(const Wait&) = delete;
    ~Wait() {
      const MutexLock lock(watch_.mutex_);
      watch_.starts_.erase(start_);
    }

   private:
    StallWatch& watch_;
    std::list<Duration>::iterator start_;
  };

  // The watch's own thread calls `stalled` once a call is overdue, and then `resumed` once none is.
  StallWatch(std::function<void()> stalled, std::function<void()> resumed)
      : stalled_(std::move(stalled)), resumed_(std::move(resumed)), thread_([this] { watch(); }) {}
  StallWatch(const StallWatch&) = delete;
  StallWatch& operator=(const StallWatch&) = delete;
  ~StallWatch() {
    ending_ = true;
    bell_.ring();
    thread_.join();
  }

 private:
  static constexpr Duration kOverdue = std::chrono::seconds(5);
  static constexpr Duration kTick = std::chrono::milliseconds(500);
  // The least time between the reports of two stalls, so that a slow store cannot flood the log.
  static constexpr Duration kQuietTime = std::chrono::minutes(1);

  bool is_overdue(Duration now) {
    const MutexLock lock(mutex_);
    return !starts_.empty() && now - starts_.front() >= kOverdue;
  }

  void watch() {
    Duration quiet_until{};
    for (bool reported = false; !ending_; bell_.nap(kTick)) {
      const Duration now = Clock().elapsed();
      if (is_overdue(now) == reported || (!reported && now < quiet_until)) continue;
      reported = !reported;
      if (reported) quiet_until = now + kQuietTime;
      try {
        reported ? stalled_() : resumed_();
      } catch (const std::exception& error) {
        log(LogLevel::kWarning, error.what());
      }
    }
  }

  const std::function<void()> stalled_;
  const std::function<void()> resumed_;
  Mutex mutex_;
  std::list<Duration> starts_ GUARDED_BY(mutex_);  // Oldest first.
  std::atomic<bool> ending_ = false;
  Doorbell bell_;
  std::thread thread_;
};

}  // namespace logdisk

// Wakes one background thread. Signalling a thread that has already been signalled costs one atomic load.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>

#include "engine/base/clock.h"
#include "engine/base/mutex.h"

namespace logdisk {

class Doorbell {
 public:
  // There is work now: ends sleep(), nap() and wait().
  void ring() { signal(rung_); }
  // There may be work later: ends sleep(), but not the others.
  void nudge() { signal(nudged_); }

  void wait() {
    MutexLock lock(mutex_);
    changed_.wait(lock, [this] { return rung_.load(); });
    rung_ = false;
  }

  void nap(Duration limit) {
    MutexLock lock(mutex_);
    changed_.wait_for(lock, limit, [this] { return rung_.load(); });
    rung_ = false;
  }

  // Returns at once if there has been any signal since the last sleep().
  void sleep(Duration limit = std::chrono::hours(24)) {
    MutexLock lock(mutex_);
    changed_.wait_for(lock, limit, [this] { return rung_ || nudged_; });
    rung_ = nudged_ = false;
  }

 private:
  void signal(std::atomic<bool>& flag) {
    if (flag) return;
    {
      const MutexLock lock(mutex_);
      flag = true;
    }
    changed_.notify_one();
  }

  Mutex mutex_;  // The flags are set under it, so that no wake-up is lost.
  std::condition_variable changed_;
  std::atomic<bool> rung_ = false;
  std::atomic<bool> nudged_ = false;
};

}  // namespace logdisk

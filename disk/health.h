// Follows what the host does to a served image: logs each change once, and stops all writes if the image is lost.
// Private to disk/.
#pragma once

#include <atomic>
#include <future>
#include <string>

#include "disk/open_image.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "engine/store/location.h"
#include "engine/store/store.h"
#include "engine/store/store_watch.h"

namespace logdisk {

class Health {
 public:
  Health(OpenImage& image, Store& store) : image_(image), watch_(store.watch()) {}

  // Call it before any write, and after any fork.
  void start();
  [[nodiscard]] bool can_follow() const { return watch_ != nullptr; }
  // A thread's loop, until `stopping` is set and wake() is called.
  void follow(const std::atomic<bool>& stopping);
  void wake();

  // Looks afresh. Call start() first.
  StoreCondition examine();

 private:
  std::shared_future<void> verify_aside();
  StoreCondition report();
  std::string why_inactive();

  OpenImage& image_;
  StoreWatch* watch_;  // May be null.
  Mutex mutex_;        // Comes before the engine's lock.
  StoreCondition logged_ GUARDED_BY(mutex_);
  std::shared_future<void> verification_ GUARDED_BY(mutex_);
};

}  // namespace logdisk

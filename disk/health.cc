#include "disk/health.h"

#include <fmt/core.h>

#include <atomic>
#include <cerrno>
#include <chrono>
#include <cstdint>
#include <future>
#include <string>

#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/engine.h"
#include "engine/store/store_watch.h"

namespace logdisk {

void Health::start() {
  Lock lock(image_.engine.mutex());
  const uint64_t store_bytes = image_.engine.geometry().store_bytes();
  lock.unlock();
  if (watch_ != nullptr) watch_->start(store_bytes);
  report();
}

void Health::follow(const std::atomic<bool>& stopping) {
  while (!stopping) {
    watch_->wait();
    report();
  }
}

void Health::wake() {
  if (watch_ != nullptr) watch_->end_waiting();
}

StoreCondition Health::examine() {
  // A device that hangs must not silence `status`.
  if (watch_ != nullptr) verify_aside().wait_for(std::chrono::seconds(2));
  return report();
}

// Starts a verification on a thread of its own, unless the last one is still running.
std::shared_future<void> Health::verify_aside() {
  const MutexLock turn(mutex_);
  if (!verification_.valid() || verification_.wait_for(Duration{}) != std::future_status::timeout) {
    verification_ = std::async([this] { watch_->verify(); });
  }
  return verification_;
}

StoreCondition Health::report() {
  const MutexLock turn(mutex_);
  StoreCondition now = watch_ != nullptr ? watch_->condition() : StoreCondition();
  if (now.unwritable.empty()) now.unwritable = why_inactive();
  if (now.is_lost()) {
    const Lock lock(image_.engine.mutex());
    image_.engine.stop_writes(Error(EIO, "{}", now.change));
    // The engine logs its first fatal error itself.
    if (image_.engine.failure() == now.change) logged_.change = now.change;
  }
  if (now.change != logged_.change) {
    const bool harmless = now.state == ImageState::kOk || now.state == ImageState::kMoved;
    log(harmless ? LogLevel::kWarning : LogLevel::kError,
        now.change.empty() ? "the image is back under its name" : now.change);
  }
  if (now.unwritable != logged_.unwritable) {
    log(LogLevel::kWarning, now.unwritable.empty() ? "the image can be written again"
                                                   : fmt::format("the image cannot be written: {}", now.unwritable));
  }
  return logged_ = now;
}

// What keeps a first write from being accepted, whatever the kind of store.
std::string Health::why_inactive() {
  Engine& engine = image_.engine;
  if (!engine.writable()) return "it is open read-only";
  const Lock lock(engine.mutex());
  if (image_.active() || !engine.space().host_full || !engine.failure().empty()) return {};
  try {
    if (engine.allocate_parts_in_use()) return {};
  } catch (const Error& error) {
    return std::string(error.cause());
  }
  return "its host is full";
}

}  // namespace logdisk

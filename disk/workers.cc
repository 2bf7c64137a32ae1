#include "disk/workers.h"

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <exception>
#include <memory>
#include <string>
#include <thread>
#include <utility>

#include "cleaner/cleaner.h"
#include "engine/base/at_exit.h"
#include "engine/base/clock.h"
#include "engine/base/doorbell.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/mutex.h"

namespace logdisk {
namespace {

using namespace std::chrono_literals;

// How long clients must have been quiet for each of the cleaner's moods.
constexpr Duration kGapAfter = 25ms;
constexpr Duration kIdleAfter = 3s;
constexpr Duration kRetryAfter = 1s;
// How long a stop waits for the last upload to a replica.
constexpr Duration kLastUpload = 5s;
constexpr Duration kLongestRestorePause = 1min;

}  // namespace

Workers::Request::Request(Workers& workers) : workers_(workers) {
  workers.activity_ += kStarted;
  if (!workers.stopping_) return;
  workers.activity_ -= kStarted;
  throw Error(ESHUTDOWN, "the server is stopping");
}

Workers::Workers(OpenImage& image, Store& store, Replicator* replicator)
    : image_(image), engine_(image.engine), store_(store), health_(image, store) {
  if (replicator != nullptr)
    replica_ = std::make_unique<ReplicaWorker>(*replicator, engine_.clock(), [this] { return activity(); });
}

void Workers::start() {
  const MutexLock lock(threads_mutex_);
  health_.start();
  started_ = true;
  threads_.emplace_back([this] { keep_running(&Workers::write_log, engine_.bells().log); });
  threads_.emplace_back([this] { keep_running(&Workers::write_checkpoints, engine_.bells().checkpoint); });
  threads_.emplace_back([this] { keep_running(&Workers::maintain, engine_.bells().cleaner); });
  if (health_.can_follow()) threads_.emplace_back([this] { keep_running(&Workers::watch_store, watch_bell_); });
  if (replica_) replica_->start();
  is_restoring_ = image_.restored_from && image_.may_write_unasked();
  if (is_restoring_) threads_.emplace_back([this] { finish_restoring(); });
}

void Workers::stop() {
  const MutexLock lock(threads_mutex_);
  stopping_ = true;
  while (activity_ % kFinished != 0) std::this_thread::sleep_for(1ms);
  // The flush comes first, so that no write is lost if the process is killed during the rest of the shutdown.
  if (image_.active()) {
    Lock engine_held(engine_.mutex());
    engine_.flush_now(engine_held);
  }
  // Everything is durable now, so checkpoints and cleaning are not worth waiting for a full host.
  const bool full = engine_.writable() && store_.waits_for_room();
  if (full) store_.stop_waiting_for_room();
  // An upload may be waiting for it.
  if (started_ && image_.restored_from) image_.restored_from->cancel();
  const bool is_stuck = replica_ && !replica_->stop(full ? Duration{} : kLastUpload);
  const AtExit fence([&] {
    if (!is_stuck) return;
    log(LogLevel::kWarning, "the replica hangs, and may lack the last changes");
    // If its thread wakes up, another process may have the image.
    const Lock engine_held(engine_.mutex());
    engine_.stop_writes(Error(ESHUTDOWN, "the server has stopped"));
  });
  join_threads();
  if (full) return;
  // A clean stop leaves the image independent of its last log device.
  if (image_.lineage.names_log_device()) image_.store_inheritance();
  if (image_.active()) image_.checkpointer.run_if_changed();
  image_.save_damage();
  image_.lineage.close();
}

void Workers::write_log() { engine_.write_behind(stopping_); }

void Workers::write_checkpoints() {
  image_.store_inheritance();
  for (; !stopping_; engine_.bells().checkpoint.sleep()) {
    image_.checkpointer.run_if([this]() REQUIRES(engine_lock) { return image_.active() && engine_.checkpoint_due(); });
    image_.save_damage();
  }
}

void Workers::maintain() {
  uint64_t seen = activity_;
  Duration last_busy = engine_.clock().elapsed();
  while (!stopping_) {
    const Duration now = engine_.clock().elapsed();
    if (std::exchange(seen, activity_) != seen || seen % kFinished != 0) last_busy = now;
    const Duration quiet = now - last_busy;
    const Mood mood = quiet >= kIdleAfter ? Mood::kIdle : quiet >= kGapAfter ? Mood::kGap : Mood::kBusy;
    if (image_.maintain(mood)) continue;

    Lock lock(engine_.mutex());
    const Duration patience = image_.active() ? std::max(image_.history.patience(), kGapAfter) : 24h;
    lock.unlock();
    if (mood == Mood::kIdle) {
      engine_.bells().cleaner.sleep(patience);
    } else {
      engine_.bells().cleaner.nap(std::clamp(quiet / 2, kGapAfter, patience));
    }
  }
}

void Workers::watch_store() { health_.follow(stopping_); }

bool Workers::hasten_restoring() {
  restore_bell_.ring();
  return is_restoring_;
}

void Workers::finish_restoring() {
  // A try may fetch much before it fails, and a service bills for that.
  for (Duration pause = kRetryAfter; !stopping_; pause = std::min(2 * pause, kLongestRestorePause)) {
    try {
      image_.allow_writing();
      image_.flatten([&](uint64_t /*done*/, uint64_t /*total*/) {
        if (stopping_) throw Error(ESHUTDOWN, "the server is stopping");
        pause = kRetryAfter;
      });
      return image_.release_base();
    } catch (const std::exception& error) {
      if (!stopping_ && pause == kRetryAfter) log(LogLevel::kError, error.what());
    }
    restore_bell_.sleep(pause);
  }
  release_base_if_whole();
}

// The user may delete an image that is whole, and then nothing would remove its hold.
void Workers::release_base_if_whole() try {
  {
    Lock lock(engine_.mutex());
    if (engine_.base_item().size.blocks > 0) return;
    if (image_.active()) engine_.flush_now(lock);
  }
  image_.release_base();
} catch (const std::exception& error) {
  log(LogLevel::kWarning, error.what());
}

void Workers::keep_running(void (Workers::*work)(), Doorbell& bell) {
  for (std::string last_message; !stopping_;) {
    try {
      (this->*work)();
    } catch (const std::exception& error) {
      if (std::exchange(last_message, error.what()) != error.what()) log(LogLevel::kError, error.what());
      // Retry on a timer, since the fault may clear while no client wakes this thread. A fatal error never clears.
      std::this_thread::sleep_for(100ms);
      if (!stopping_) has_failed() ? bell.sleep() : bell.sleep(kRetryAfter);
    }
  }
}

bool Workers::has_failed() {
  const Lock lock(engine_.mutex());
  return !engine_.failure().empty();
}

void Workers::join_threads() {
  stopping_ = true;
  for (Doorbell* bell : {&engine_.bells().log, &engine_.bells().checkpoint, &engine_.bells().cleaner}) bell->ring();
  watch_bell_.ring();
  restore_bell_.ring();
  if (started_ && image_.restored_from) image_.restored_from->cancel();
  if (replica_) replica_->stop({});
  health_.wake();
  for (std::thread& thread : std::exchange(threads_, {})) thread.join();
}

}  // namespace logdisk

// The threads that write the log, checkpoint, clean, watch the store, and send to or fetch from a replica, and the
// count of requests that tells them when the disk is idle. Private to disk/.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <thread>
#include <vector>

#include "disk/health.h"
#include "disk/open_image.h"
#include "disk/replica_worker.h"
#include "disk/replicator.h"
#include "engine/base/doorbell.h"
#include "engine/base/engine_lock.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "engine/engine.h"
#include "engine/store/base.h"
#include "engine/store/location.h"
#include "engine/store/store.h"

namespace logdisk {

class Workers {
 public:
  // A client's request or a command, from arrival to answer. Throws ESHUTDOWN once the disk is stopping.
  class Request {
   public:
    explicit Request(Workers& workers);
    Request(const Request&) = delete;
    Request& operator=(const Request&) = delete;
    ~Request() { workers_.activity_ += kFinished - kStarted; }

   private:
    Workers& workers_;
  };

  // `replicator` may be null.
  Workers(OpenImage& image, Store& store, Replicator* replicator);
  Workers(const Workers&) = delete;
  Workers& operator=(const Workers&) = delete;
  ~Workers() { join_threads(); }

  void start();
  // Waits for the running requests, ends the threads, and makes everything durable.
  void stop();

  [[nodiscard]] bool started() const { return started_; }
  [[nodiscard]] bool busy() const { return activity_ % kFinished != 0; }
  // Has the thread that finishes a lazy restore try again now. Returns false if there is none.
  bool hasten_restoring();
  // Changes whenever a request starts or ends.
  [[nodiscard]] uint64_t activity() const { return activity_; }
  // Looks afresh at what has become of a served image.
  StoreCondition examine_store() { return started_ ? health_.examine() : StoreCondition(); }
  // Null without a replica.
  ReplicaWorker* replica() { return replica_.get(); }

 private:
  // activity_ holds the number of running requests in its low bits, and counts finished ones above them.
  static constexpr uint64_t kStarted = 1;
  static constexpr uint64_t kFinished = 1 << 20;

  void write_log();
  void write_checkpoints();
  void maintain();
  void watch_store();
  void finish_restoring();
  void release_base_if_whole() EXCLUDES(engine_lock);
  void keep_running(void (Workers::*work)(), Doorbell& bell);
  bool has_failed();
  void join_threads() REQUIRES(threads_mutex_);

  OpenImage& image_;
  Engine& engine_;
  Store& store_;
  Health health_;
  Doorbell watch_bell_;  // Ends the pause after an error in watch_store().
  Doorbell restore_bell_;
  std::atomic<uint64_t> activity_ = 0;
  std::atomic<bool> started_ = false;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> is_restoring_ = false;
  std::unique_ptr<ReplicaWorker> replica_;
  Mutex threads_mutex_;  // Held for the whole of stop(), so that a second caller waits for the first.
  std::vector<std::thread> threads_ GUARDED_BY(threads_mutex_);
};

}  // namespace logdisk

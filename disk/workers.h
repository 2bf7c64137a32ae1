// The four threads that write the log, checkpoint, clean and watch the store, and the count of requests that tells them
// when the disk is idle. Private to disk/.
#pragma once

#include <atomic>
#include <cstdint>
#include <thread>
#include <vector>

#include "disk/health.h"
#include "disk/open_image.h"
#include "engine/base/doorbell.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "engine/engine.h"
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

  Workers(OpenImage& image, Store& store)
      : image_(image), engine_(image.engine), store_(store), health_(image, store) {}
  Workers(const Workers&) = delete;
  Workers& operator=(const Workers&) = delete;
  ~Workers() { join_threads(); }

  void start();
  // Waits for the running requests, ends the threads, and makes everything durable.
  void stop();

  [[nodiscard]] bool started() const { return started_; }
  [[nodiscard]] bool busy() const { return activity_ % kFinished != 0; }
  // Changes whenever a request starts or ends.
  [[nodiscard]] uint64_t activity() const { return activity_; }
  // Looks afresh at what has become of a served image.
  StoreCondition examine_store() { return started_ ? health_.examine() : StoreCondition(); }

 private:
  // activity_ holds the number of running requests in its low bits, and counts finished ones above them.
  static constexpr uint64_t kStarted = 1;
  static constexpr uint64_t kFinished = 1 << 20;

  void write_log();
  void write_checkpoints();
  void maintain();
  void watch_store();
  void keep_running(void (Workers::*work)(), Doorbell& bell);
  bool has_failed();
  void join_threads() REQUIRES(threads_mutex_);

  OpenImage& image_;
  Engine& engine_;
  Store& store_;
  Health health_;
  Doorbell watch_bell_;  // Ends the pause after an error in watch_store().
  std::atomic<uint64_t> activity_ = 0;
  std::atomic<bool> started_ = false;
  std::atomic<bool> stopping_ = false;
  Mutex threads_mutex_;  // Held for the whole of stop(), so that a second caller waits for the first.
  std::vector<std::thread> threads_ GUARDED_BY(threads_mutex_);
};

}  // namespace logdisk

// The thread that drives a Replicator. Private to disk/.
#pragma once

#include <condition_variable>
#include <cstdint>
#include <exception>
#include <functional>
#include <optional>
#include <string>
#include <thread>
#include <utility>

#include "disk/replicator.h"
#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/mutex.h"
#include "engine/base/progress.h"
#include "engine/base/thread_annotations.h"

namespace logdisk {

class ReplicaWorker {
 public:
  // `activity` must change whenever a client makes a request.
  ReplicaWorker(Replicator& replicator, Clock& clock, std::function<uint64_t()> activity)
      : replicator_(replicator), clock_(clock), activity_(std::move(activity)) {}
  ReplicaWorker(const ReplicaWorker&) = delete;
  ReplicaWorker& operator=(const ReplicaWorker&) = delete;
  ~ReplicaWorker();

  void start();
  // Ends the thread, after a last upload of up to `patience`. Returns false if it is stuck, as on a folder that hangs.
  bool stop(Duration patience);
  // Returns once the replica has all that came before the call, or throws the error that prevents it.
  void sync(const Progress& progress);

 private:
  struct Usage {
    Duration time;
    // Processor time.
    Duration own;
    Duration others;
    uint64_t activity;
  };

  [[nodiscard]] Usage usage() const;
  void run();
  bool upload();
  Duration upload_and_plan();
  bool collect();
  void pause(uint64_t bytes);
  void report(const std::exception& error);

  Replicator& replicator_;
  Clock& clock_;
  const std::function<uint64_t()> activity_;
  std::thread thread_;
  // Only the thread uses these.
  Usage usage_{};  // At the last pause.
  Duration back_off_{};
  std::string last_message_;

  Mutex mutex_;
  std::condition_variable changed_;
  std::optional<Duration> deadline_ GUARDED_BY(mutex_);  // Set once it is to stop.
  bool is_running_ GUARDED_BY(mutex_) = false;
  // Each call of sync() takes a number. Those up to `answered_` have their `outcome_`.
  uint64_t asked_ GUARDED_BY(mutex_) = 0;
  uint64_t answered_ GUARDED_BY(mutex_) = 0;
  uint64_t waiting_ GUARDED_BY(mutex_) = 0;
  std::optional<Error> outcome_ GUARDED_BY(mutex_);
  uint64_t read_bytes_ GUARDED_BY(mutex_) = 0;
};

}  // namespace logdisk

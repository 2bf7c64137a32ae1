#include "disk/replica_worker.h"

#include <fmt/core.h>

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <ctime>
#include <exception>
#include <optional>
#include <thread>
#include <utility>

#include "engine/base/at_exit.h"
#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"

namespace logdisk {
namespace {

// The thread rests up to this many times as long as it has used a processor.
constexpr double kMostRestPerWork = 3;
constexpr Duration kFirstBackOff = std::chrono::seconds(1);
constexpr Duration kLongestBackOff = std::chrono::seconds(30);
constexpr Duration kCancellingTime = std::chrono::seconds(3);

Duration processor_time(clockid_t of) {
  timespec time{};
  clock_gettime(of, &time);
  return std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec);
}

}  // namespace

ReplicaWorker::~ReplicaWorker() {
  stop({});
  if (thread_.joinable()) thread_.join();
}

void ReplicaWorker::start() {
  const MutexLock lock(mutex_);
  thread_ = std::thread([this] {
    run();
    const MutexLock ending(mutex_);
    is_running_ = false;
    changed_.notify_all();
  });
  is_running_ = true;
}

bool ReplicaWorker::stop(Duration patience) {
  MutexLock lock(mutex_);
  if (deadline_) return !is_running_;
  deadline_ = clock_.elapsed() + patience;
  replicator_.set_deadline(*deadline_);
  changed_.notify_all();
  return changed_.wait_for(lock, patience + kCancellingTime, [this]() REQUIRES(mutex_) { return !is_running_; });
}

void ReplicaWorker::sync(const Progress& progress) {
  MutexLock lock(mutex_);
  const uint64_t number = ++asked_;
  const uint64_t before = read_bytes_;
  ++waiting_;
  const AtExit leave([this]() REQUIRES(mutex_) { --waiting_; });
  changed_.notify_all();
  while (answered_ < number) {
    if (deadline_) throw Error(ESHUTDOWN, "the server is stopping");
    changed_.wait_for(lock, std::chrono::milliseconds(200));
    // How much is left is not known.
    const uint64_t done = read_bytes_ - before;
    const MutexUnlocked unlocked(mutex_);
    progress(done, done + kGiB);
  }
  if (outcome_) throw Error(*outcome_);
}

void ReplicaWorker::run() {
  usage_ = usage();
  for (Duration due = clock_.elapsed();;) {
    bool is_wanted = false;
    {
      const MutexLock lock(mutex_);
      if (deadline_) break;
      is_wanted = waiting_ > 0 && asked_ > answered_;
    }
    if (is_wanted || clock_.elapsed() >= due) {
      due = upload_and_plan();
    } else if (!collect()) {
      MutexLock lock(mutex_);
      changed_.wait_for(lock, due - clock_.elapsed(),
                        [this]() REQUIRES(mutex_) { return deadline_ || (waiting_ > 0 && asked_ > answered_); });
    }
  }
  if (upload()) return;
  log(LogLevel::kWarning,
      "the replica may lack the last changes; `logdisk replica sync` or the next server sends them");
}

// Returns whether the replica has all that came before.
bool ReplicaWorker::upload() {
  uint64_t asked = 0;
  {
    const MutexLock lock(mutex_);
    if (deadline_ && clock_.elapsed() >= *deadline_) return false;
    asked = waiting_ > 0 ? asked_ : 0;
  }
  std::optional<Error> outcome;
  try {
    const bool is_current = replicator_.send([this](uint64_t bytes) { pause(bytes); });
    if (is_current && asked != 0) replicator_.confirm();
    back_off_ = {};
    if (!std::exchange(last_message_, {}).empty()) log(LogLevel::kWarning, "the replica takes uploads again");
    if (!is_current) return false;
  } catch (const std::exception& error) {
    report(error);
    outcome = Error(code_of(error), "{}", error.what());
  }
  const MutexLock lock(mutex_);
  if (asked != 0) {
    answered_ = asked;
    outcome_ = outcome;
    changed_.notify_all();
  }
  return !outcome;
}

// Returns when the next upload is due.
Duration ReplicaWorker::upload_and_plan() {
  const Duration start = clock_.elapsed();
  upload();
  const Duration end = clock_.elapsed();
  if (back_off_ != Duration{}) return end + back_off_;
  // Collecting gets as long as the upload took, or it could never catch up.
  return std::max(start + replicator_.settings.interval, replicator_.wants_collecting() ? end + (end - start) : end);
}

bool ReplicaWorker::collect() {
  try {
    if (!replicator_.collect()) return false;
    pause(0);
  } catch (const std::exception& error) {
    report(error);
  }
  return true;
}

ReplicaWorker::Usage ReplicaWorker::usage() const {
  const Duration own = processor_time(CLOCK_THREAD_CPUTIME_ID);
  return {clock_.elapsed(), own, processor_time(CLOCK_PROCESS_CPUTIME_ID) - own, activity_()};
}

// A light load leaves the processors to the upload, so that it keeps up. One that keeps the server busy comes first.
void ReplicaWorker::pause(uint64_t bytes) {
  const Usage before = std::exchange(usage_, usage());
  const double load = seconds(usage_.others - before.others) / seconds(usage_.time - before.time + Duration(1));
  const double rest = usage_.activity == before.activity ? 0 : std::min(4 * load * load, kMostRestPerWork);
  MutexLock lock(mutex_);
  read_bytes_ += bytes;
  changed_.wait_for(lock, (usage_.own - before.own) * rest,
                    [this]() REQUIRES(mutex_) { return deadline_ || waiting_ > 0; });
  if (deadline_ && clock_.elapsed() >= *deadline_) throw Error(ECANCELED, "the server is stopping");
}

void ReplicaWorker::report(const std::exception& error) {
  back_off_ = std::clamp(2 * back_off_, kFirstBackOff, kLongestBackOff);
  if (code_of(error) != ECANCELED && std::exchange(last_message_, error.what()).empty())
    log(LogLevel::kError, fmt::format("the replica is falling behind: {}", error.what()));
}

}  // namespace logdisk

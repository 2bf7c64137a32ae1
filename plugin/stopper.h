// Ends the server: learns why, closes the disk, logs the outcome, and gives up on a store that does not answer.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <optional>
#include <string>
#include <thread>

#include "engine/base/clock.h"
#include "engine/base/doorbell.h"
#include "plugin/server_log.h"
#include "plugin/stop_signals.h"

namespace logdisk {

struct StopTimes {
  // How long to wait for connections to end. If unset, without limit.
  std::optional<Duration> timeout;
  // How long to wait for a store that finishes nothing. If zero, without limit.
  Duration deadline = std::chrono::seconds(20);
};

// The methods are in the order of their use. Make this before any thread starts.
class Stopper {
 public:
  Stopper(ServerLog& log, const StopTimes& times) : log_(log), times_(times) {}

  // Runs the work that precedes nbdkit's fork. No client has written yet, so a signal ends the process at once.
  void run_before_fork(const std::function<void()>& work);
  // From now on a signal makes nbdkit quit, and the deadline applies. nbdkit answers requests with ESHUTDOWN once it is
  // quitting, so `hang_up` comes first, and disconnects the clients.
  void watch(std::function<void()> hang_up);
  // The disk is open. `busy` tells whether a request is running. `close` makes everything durable, or throws. It
  // returns what became of the image's file, if that was removed or replaced.
  void serve(std::function<bool()> busy, std::function<std::string()> close);
  // nbdkit has no client left. Returns only if the disk was closed cleanly.
  void finish();

 private:
  enum class Phase { kOpening, kServing, kAwaitingClients, kClosing, kClosed };

  void await_signal();
  void enforce_deadline();
  [[noreturn]] void give_up();
  void close_when_asked();

  ServerLog& log_;
  StopTimes times_;
  StopSignals signals_;
  std::function<void()> hang_up_;
  std::function<bool()> busy_;
  std::function<std::string()> close_;
  std::atomic<Phase> phase_ = Phase::kOpening;
  std::atomic<bool> nbdkit_is_done_ = false;
  std::string cause_;  // The watchdog sets this, then rings asked_.

  // The closer may hang on the store or on the log. The watchdog does not wait for either.
  std::thread watchdog_;
  std::thread closer_;
  Doorbell asked_;
  Doorbell clients_left_;
  Doorbell closed_;
};

}  // namespace logdisk

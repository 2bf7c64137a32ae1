#include "plugin/stopper.h"

#include <fmt/core.h>
#include <nbdkit-plugin.h>
#include <unistd.h>

#include <cstdlib>
#include <exception>
#include <utility>

#include "engine/base/at_exit.h"
#include "engine/base/headway.h"

namespace logdisk {
namespace {

constexpr Duration kLookEvery = std::chrono::milliseconds(100);

// The log may be on the device that hangs, or be a pipe that nobody reads. SIGALRM then ends the process.
void limit_last_words() { alarm(5); }

}  // namespace

void Stopper::run_before_fork(const std::function<void()>& work) {
  std::thread watcher([this] {
    const std::optional<StopSignals::Signal> signal = signals_.wait();
    if (!signal) return;
    limit_last_words();
    log_.notice(fmt::format("stopped on {} while opening the image; no client had written", signal->cause));
    StopSignals::die_of(signal->number);
  });
  const AtExit end_watcher([&] {
    signals_.interrupt();
    watcher.join();
    StopSignals::expect_fork();
  });
  work();
}

void Stopper::watch(std::function<void()> hang_up) {
  hang_up_ = std::move(hang_up);
  StopSignals::fork_is_over();
  watchdog_ = std::thread([this] {
    await_signal();
    if (times_.deadline > Duration{}) enforce_deadline();
  });
}

void Stopper::serve(std::function<bool()> busy, std::function<std::string()> close) {
  busy_ = std::move(busy);
  close_ = std::move(close);
  phase_ = Phase::kServing;
  closer_ = std::thread([this] { close_when_asked(); });
}

void Stopper::finish() {
  if (!closer_.joinable()) return;
  nbdkit_is_done_ = true;
  signals_.interrupt();
  clients_left_.ring();
  closer_.join();
  watchdog_.join();
}

void Stopper::await_signal() {
  const std::optional<StopSignals::Signal> signal = signals_.wait();
  cause_ = signal ? signal->cause : "nbdkit's own decision, not a signal";
  if (signal) hang_up_();
  nbdkit_shutdown();
  asked_.ring();
}

void Stopper::enforce_deadline() {
  // Count the looks rather than read a clock, so that time for which the process was frozen is not held against the
  // store.
  for (Duration stalled{}; phase_ != Phase::kClosed; closed_.nap(kLookEvery)) {
    const bool waits_only_for_clients = phase_ == Phase::kAwaitingClients && !busy_();
    stalled = headway::take() || waits_only_for_clients ? Duration{} : stalled + kLookEvery;
    if (stalled > times_.deadline) give_up();
  }
}

void Stopper::give_up() {
  limit_last_words();
  const Phase phase = phase_;
  log_.summarize();
  ServerLog::error(fmt::format(
      "stopped uncleanly on {}: waited {:g}s (stop-deadline) for the store to {}; writes that were not flushed may be "
      "lost",
      cause_, seconds(times_.deadline),
      phase == Phase::kOpening ? "open"
      : busy_()                ? "finish a request"
                               : "take the last writes"));
  _exit(EXIT_FAILURE);
}

void Stopper::close_when_asked() {
  asked_.wait();
  log_.notice(fmt::format("stopping on {}", cause_));
  phase_ = Phase::kAwaitingClients;
  // nbdkit waits without limit for an idle client whose socket could not be found.
  times_.timeout ? clients_left_.nap(*times_.timeout) : clients_left_.wait();
  phase_ = Phase::kClosing;
  std::string loss;
  try {
    loss = close_();
  } catch (const std::exception& error) {
    log_.summarize();
    ServerLog::error(fmt::format("stopped uncleanly, so writes that were not flushed may be lost: {}", error.what()));
    _exit(EXIT_FAILURE);
  }
  phase_ = Phase::kClosed;
  closed_.ring();
  limit_last_words();
  log_.summarize();
  log_.notice(loss.empty() ? "stopped cleanly; every acknowledged write is stored" : "stopped, but " + loss);
  if (!nbdkit_is_done_) _exit(EXIT_SUCCESS);
  alarm(0);
}

}  // namespace logdisk

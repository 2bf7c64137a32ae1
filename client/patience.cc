#include "client/patience.h"

#include <sys/file.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <csignal>
#include <utility>

#include "engine/base/error.h"

namespace logdisk::client {
namespace {

// How long a command waits. The first outlasts a restart. A server that is there may only be slow, so it gets longer.
constexpr std::chrono::seconds kHurriedAbsence{10};
constexpr std::chrono::seconds kHurriedSilence{30};
constexpr std::chrono::seconds kWhenEnding{2};

std::atomic<bool> ending = false;

}  // namespace

Patience::Patience(std::optional<Duration> limit, Descriptor hurry) : limit_(limit), hurry_(std::move(hurry)) {}

void Patience::catch_sigterm() {
  signal(SIGTERM, [](int /*number*/) { ending = true; });
}

bool Patience::is_ending() { return ending; }

void Patience::renew() {
  since_ = now();
  hurried_since_.reset();
}

void Patience::set_absence(std::string cause) {
  if (absence_.empty()) absent_since_ = now();
  absence_ = std::move(cause);
}

void Patience::set_chore(std::function<void()> chore) { chore_ = std::move(chore); }

bool Patience::is_hurried() const {
  if (!hurry_) return false;
  if (flock(hurry_.get(), LOCK_EX | LOCK_NB) != 0) return errno == EWOULDBLOCK;
  flock(hurry_.get(), LOCK_UN);
  return false;
}

bool Patience::has_run_out() {
  if (waited() < kTick) return false;
  if ((limit_ && waited() >= *limit_) || (ending && waited() >= kWhenEnding)) return true;
  if (!is_hurried()) {
    hurried_since_.reset();
    return false;
  }
  if (!hurried_since_) hurried_since_ = now();
  if (absence_.empty()) return now() - *hurried_since_ >= kHurriedSilence;
  return now() - std::max(*hurried_since_, absent_since_) >= kHurriedAbsence;
}

void Patience::wait(std::span<pollfd> sockets, std::chrono::milliseconds longest) {
  if (has_run_out()) {
    if (absence_.empty()) throw Error(ETIMEDOUT, "the server did not answer for {:.0f} s", seconds(waited()));
    throw Error(ETIMEDOUT, "the server was gone for {:.0f} s ({})", seconds(waited()), absence_);
  }
  if (chore_) chore_();
  if (poll(sockets.data(), sockets.size(), static_cast<int>(longest.count())) < 0 && errno != EINTR) {
    throw system_error(errno, "poll");
  }
}

}  // namespace logdisk::client

// Waiting for a lock that is about to be released.
#pragma once

#include <cerrno>
#include <chrono>

#include "engine/base/clock.h"
#include "engine/base/error.h"

namespace logdisk {

// Repeats `attempt` for two seconds while it throws EBUSY. A killed server's lock outlasts it by a moment, and
// commands hold the lock briefly too.
template <class Attempt>
auto retry_while_busy(Attempt attempt) {
  Clock clock;
  for (const Duration deadline = clock.elapsed() + std::chrono::seconds(2);;) {
    try {
      return attempt();
    } catch (const Error& error) {
      if (error.code() != EBUSY || clock.elapsed() >= deadline) throw;
    }
    clock.sleep(std::chrono::milliseconds(20));
  }
}

}  // namespace logdisk

// Lets a thread learn that nbdkit was asked to quit, which nbdkit itself tells a plugin only once all clients have
// left.
#pragma once

#include <semaphore.h>

#include <array>
#include <cerrno>
#include <csignal>

namespace logdisk::quit_signal {
namespace detail {

inline sem_t arrived;
inline std::array<struct sigaction, NSIG> previous;

}  // namespace detail

// Makes wait() return.
inline void raise() { sem_post(&detail::arrived); }

// Call once, after nbdkit has installed its own handlers. They still run.
inline void watch() {
  sem_init(&detail::arrived, 0, 0);
  for (const int number : {SIGTERM, SIGINT, SIGQUIT, SIGHUP}) {
    struct sigaction& previous = detail::previous[number];
    sigaction(number, nullptr, &previous);
    if (previous.sa_handler == SIG_DFL || previous.sa_handler == SIG_IGN) continue;
    struct sigaction chained = previous;
    chained.sa_handler = [](int signal) {
      raise();
      detail::previous[signal].sa_handler(signal);
    };
    sigaction(number, &chained, nullptr);
  }
}

inline void wait() {
  while (sem_wait(&detail::arrived) != 0 && errno == EINTR) continue;
}

}  // namespace logdisk::quit_signal

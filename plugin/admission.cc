#include "plugin/admission.h"

#include <fmt/core.h>
#include <malloc.h>
#include <pthread.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <filesystem>
#include <fstream>
#include <iterator>
#include <mutex>
#include <system_error>
#include <vector>

#include "engine/base/at_exit.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/types.h"

namespace logdisk {
namespace {

// The process's limits never refuse this many, which one client with several connections needs.
constexpr uint64_t kFewClients = 4;

// What is kept for management commands and for the store.
constexpr uint64_t kReservedDescriptors = 128;
constexpr uint64_t kReservedThreads = 14;

// A thread's buffers, and nbdkit's own for the largest request that the plugin advertises.
constexpr uint64_t kBufferBytesPerThread = 10 * kMiB;
constexpr uint64_t kRequestBytes = 32 * kMiB;

rlim_t limit_on(int resource) {
  rlimit limit{RLIM_INFINITY, RLIM_INFINITY};
  getrlimit(resource, &limit);
  return limit.rlim_cur;
}

rlim_t address_space_limit() { return std::min(limit_on(RLIMIT_AS), limit_on(RLIMIT_DATA)); }

uint64_t descriptors_for_clients() {
  if (rlimit limit{}; getrlimit(RLIMIT_NOFILE, &limit) == 0) {
    limit.rlim_cur = limit.rlim_max;
    setrlimit(RLIMIT_NOFILE, &limit);
  }
  std::error_code ignored;
  const auto in_use = std::distance(std::filesystem::directory_iterator("/proc/self/fd", ignored), {});
  const uint64_t unused = excess(limit_on(RLIMIT_NOFILE), in_use);
  return unused - std::min(unused / 2, kReservedDescriptors);
}

uint64_t unused_address_space() {
  uint64_t pages = 0;
  std::ifstream("/proc/self/statm") >> pages;
  return excess(address_space_limit(), pages * sysconf(_SC_PAGESIZE));
}

uint64_t stack_bytes() {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  size_t bytes = 0;
  pthread_attr_getstacksize(&attributes, &bytes);
  pthread_attr_destroy(&attributes);
  return bytes;
}

// Finds out by trying, since the limits on threads are shared with the user's and the control group's other processes.
bool can_start_threads(uint64_t count) {
  std::vector<pthread_t> threads;
  threads.reserve(count);
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, kMiB / 4);
  const auto pass = [](void* gate) -> void* {
    const std::lock_guard passing(*static_cast<std::mutex*>(gate));
    return nullptr;
  };
  std::mutex gate;
  gate.lock();
  for (pthread_t thread{}; threads.size() < count && pthread_create(&thread, &attributes, pass, &gate) == 0;) {
    threads.push_back(thread);
  }
  gate.unlock();
  for (const pthread_t thread : threads) pthread_join(thread, nullptr);
  pthread_attr_destroy(&attributes);
  return threads.size() == count;
}

}  // namespace

void Admission::spare_address_space() {
  // Each further arena reserves 64 MiB. NOLINTNEXTLINE(concurrency-mt-unsafe)
  if (address_space_limit() != RLIM_INFINITY) mallopt(M_ARENA_MAX, 2);
}

Admission::Admission(uint64_t max_clients, uint64_t growth_bytes, uint64_t workers)
    : workers_(workers), limit_(max_clients) {
  // A connection has its socket and at times a ring. It adds a ring for early reads or, with workers, nbdkit a pipe.
  lower_limit(descriptors_for_clients() / (workers == 0 ? 3 : 4), "the limit on open files (ulimit -n)");
  const uint64_t thread_bytes = stack_bytes() + kBufferBytesPerThread;
  lower_limit(excess(unused_address_space(), growth_bytes + kReservedThreads * thread_bytes) /
                  ((1 + workers) * (thread_bytes + kRequestBytes)),
              "the limit on address space (ulimit -v or -d)");
}

void Admission::admit() {
  const MutexLock lock(mutex_);
  const auto refusal = [this](const char* reason) REQUIRES(mutex_) {
    return Error(EAGAIN, "a client was refused, since {} are connected; disconnect some, or raise {}", clients_,
                 reason);
  };
  if (clients_ >= limit_) throw refusal(limited_by_);
  if (clients_ >= kFewClients && !can_start_threads(workers_ + kReservedThreads))
    throw refusal("the limit on threads (ulimit -u, or TasksMax= in systemd)");
  ++clients_;
  // nbdkit has no callback for the end of a connection that fails its handshake, but each has a thread of its own.
  thread_local const AtExit seat([this] { leave(); });
}

void Admission::lower_limit(uint64_t clients, const char* reason) {
  if (clients < std::min(limit_, kFewClients)) {
    log(LogLevel::kWarning, fmt::format("{} is too low, so requests and commands may fail; raise it", reason));
  }
  clients = std::max(clients, kFewClients);
  if (clients >= limit_) return;
  limit_ = clients;
  limited_by_ = reason;
}

void Admission::leave() {
  const MutexLock lock(mutex_);
  --clients_;
}

}  // namespace logdisk

// The one lock that guards an open image's tables, log and cleaner.
//
// Lock order: Cleaner::Turn, Checkpointer's mutex, Gatherer's mutex, the engine's lock,
// then doorbells and the store's mutexes.
// The engine's lock is not held during I/O, except to allocate host space and, rarely, to repeat a failed read.
//
// A function that REQUIRES(engine_lock) keeps the lock throughout, unless it or its object was given a `Lock&`. It may
// then release the lock for a while, so whatever the caller looked up before the call may have changed.
#pragma once

#include <mutex>

#include "engine/base/thread_annotations.h"

namespace logdisk {

// The lock's name in thread-safety annotations. Clang cannot tell that two references lead to one engine, so all
// engines share this name, although each has an EngineMutex of its own.
struct CAPABILITY("mutex") EngineLockName {};
inline constexpr EngineLockName engine_lock;

class EngineMutex : public std::mutex {};

// Holds the engine's lock for a scope. Works with std::condition_variable.
class SCOPED_CAPABILITY Lock : public std::unique_lock<std::mutex> {
 public:
  explicit Lock(EngineMutex& mutex) ACQUIRE(engine_lock) : unique_lock(mutex) {}
  ~Lock() RELEASE() = default;

  void lock() ACQUIRE() { unique_lock::lock(); }
  void unlock() RELEASE() { unique_lock::unlock(); }
};

// Releases the lock for the length of a scope.
class SCOPED_CAPABILITY Unlocked {
 public:
  explicit Unlocked(Lock& lock) RELEASE(engine_lock) : lock_(lock) { lock_.unlock(); }
  Unlocked(const Unlocked&) = delete;
  Unlocked& operator=(const Unlocked&) = delete;
  ~Unlocked() RELEASE() { lock_.lock(); }

 private:
  std::unique_lock<std::mutex>& lock_;
};

}  // namespace logdisk

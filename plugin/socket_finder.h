// Finds the socket of the connection that a thread of nbdkit's serves.
//
// A TCP socket is known by its peer's address. A Unix socket is known only by its peer's process, so the connections
// that one process makes in the same instant cannot be told apart, and share a group of sockets.
#pragma once

#include <sys/types.h>

#include <atomic>
#include <cstddef>
#include <list>
#include <memory>
#include <vector>

#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "plugin/listeners.h"
#include "plugin/sockets.h"

namespace logdisk {

// Usually one socket. None if it could not be found. Any thread may call.
class SocketGroup {
 public:
  SocketGroup() = default;
  SocketGroup(const SocketGroup&) = delete;
  SocketGroup& operator=(const SocketGroup&) = delete;
  ~SocketGroup() { hung_up_groups -= hung_up_ ? 1 : 0; }

  [[nodiscard]] std::vector<ForeignSocket> sockets() const;
  // Shuts them all down.
  void hang_up();
  // Whether their peers have all closed or reset them.
  [[nodiscard]] bool is_deserted() const;
  [[nodiscard]] bool is_hung_up() const { return hung_up_; }
  [[nodiscard]] static bool any_is_hung_up() { return hung_up_groups > 0; }

 private:
  friend class SocketFinder;

  static inline std::atomic<size_t> hung_up_groups = 0;

  mutable Mutex mutex_;
  std::vector<ForeignSocket> sockets_ GUARDED_BY(mutex_);
  std::atomic<bool> hung_up_ = false;
};

class SocketFinder {
 public:
  explicit SocketFinder(const Listeners& listeners) : listeners_(listeners) {}

  // Call once for a connection, from its .preconnect, and keep the result until its socket is closed.
  std::shared_ptr<SocketGroup> find(const Address& peer);

 private:
  struct Known {
    Address peer;
    pid_t process = 0;
    std::weak_ptr<SocketGroup> group;
    std::vector<ino_t> inodes;
    // Once it has as many connections as sockets, no other connection can own one of those.
    size_t connections = 0;
  };

  [[nodiscard]] std::vector<ForeignSocket> unknown_sockets(const Address& peer, pid_t process) const REQUIRES(mutex_);

  const Listeners& listeners_;
  Mutex mutex_;  // Held for a whole search, which hanging up must not wait for.
  std::list<Known> known_ GUARDED_BY(mutex_);
};

}  // namespace logdisk

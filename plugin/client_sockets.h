// Keeps track of the clients' sockets, to end a connection that is cut off, is dead, or is open when the server stops.
#pragma once

#include <atomic>
#include <list>
#include <memory>
#include <optional>
#include <string_view>

#include "disk/peer.h"
#include "engine/base/clock.h"
#include "engine/base/doorbell.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "plugin/listeners.h"
#include "plugin/socket_finder.h"

namespace logdisk {

// Must never be destroyed, since nbdkit's threads use it as they end.
class ClientSockets {
 public:
  // A client is dropped once it has been unreachable, or in its handshake, for `timeout`. Zero means never.
  ClientSockets(const Listeners& listeners, Duration timeout) : finder_(listeners), timeout_(timeout) {}

  // Starts the thread that ends overdue handshakes.
  void start();
  // Shuts down every client's socket. admit() refuses from then on.
  void hang_up_all();

  // ---- These concern the connection that the calling thread accepted.

  // Keeps track of its socket until the thread ends. Throws ECONNABORTED if the server is stopping.
  void admit();
  // Call instead of admit() for a connection that is refused.
  void pass_over();
  // Fills in when it was accepted, how to hang up on it, and with `peek` how to list its waiting reads.
  static void introduce(Peer& peer, bool peek);
  void set_handshaking(bool handshaking);
  // Whether a line that nbdkit logs only reports the effect of hanging up.
  [[nodiscard]] static bool explains(std::string_view message);

 private:
  struct Line {
    Duration accepted{};
    std::shared_ptr<SocketGroup> group;
    std::optional<Duration> deadline;  // For the handshake, so absent while an export is open. Guarded by mutex_.
  };

  // Returns how long until the next may be overdue, if there is any handshake.
  std::optional<Duration> end_overdue_handshakes();

  static thread_local Line* own_line;

  SocketFinder finder_;
  const Duration timeout_;
  Mutex mutex_;
  std::list<Line> lines_ GUARDED_BY(mutex_);
  bool stopping_ GUARDED_BY(mutex_) = false;
  Doorbell handshake_began_;
};

}  // namespace logdisk

// One connection to an NBD server, made by libnbd. It uses simple replies, so that the kernel can take it over.
#pragma once

#include <libnbd.h>
#include <poll.h>

#include <cstdint>
#include <memory>
#include <string>

#include "client/patience.h"

namespace logdisk::client {

// An export as the NBD handshake describes it.
struct Export {
  uint64_t bytes = 0;
  uint16_t flags = 0;

  [[nodiscard]] bool is_read_only() const;
};

class Connection {
 public:
  enum class Opening { kOpen, kUnreachable, kRefused };

  // A connection that can be replaced ends soon after the network fails. Any other waits for the network.
  explicit Connection(bool replaceable);

  // Call once. `name` overrides the export in `uri`. Throws only if patience runs out; otherwise see failure().
  Opening open(const std::string& uri, const std::string& name, Patience& patience);
  [[nodiscard]] const std::string& failure() const { return failure_; }

  [[nodiscard]] Export offer() const;
  [[nodiscard]] std::string description() const;
  [[nodiscard]] bool is_encrypted() const;
  [[nodiscard]] bool is_lost() const;
  [[nodiscard]] nbd_handle* handle() const { return handle_.get(); }
  [[nodiscard]] int socket() const { return nbd_aio_get_fd(handle()); }

  // What libnbd waits for, and the call that lets it go on after a poll.
  [[nodiscard]] pollfd interest() const;
  void advance(const pollfd& polled);

  // Shuts down a replaceable connection whose network has failed. Call it at least every few seconds.
  void end_if_unreachable();
  // Lets a large write into a Unix socket in one call. TCP sizes its buffers by itself.
  void enlarge_send_buffer() const;

  // Ends the connection, also for the kernel's driver, and discards what has not been sent.
  void abandon();

 private:
  void finish_step(Patience& patience);
  void set_timeouts(bool is_open) const;
  void note(int result);

  bool replaceable_;
  std::unique_ptr<nbd_handle, decltype(&nbd_close)> handle_;
  std::string failure_;
  Instant next_look_;
};

}  // namespace logdisk::client

// Passes one local client's requests to the server, and holds each until it is answered, to resend it if need be.
// Errors that the server reports go to the client at once.
#pragma once

#include <poll.h>

#include <cstdint>
#include <functional>
#include <list>
#include <memory>
#include <optional>
#include <string>

#include "client/connection.h"
#include "client/patience.h"
#include "client/protocol.h"
#include "client/upstream.h"
#include "engine/base/descriptor.h"

namespace logdisk::client {

class Relay {
 public:
  // For clients that connect to a new Unix socket at `path`, one after the other.
  Relay(const std::string& path, const Export& offer);
  // For one client that needs no handshake.
  explicit Relay(Descriptor client);

  // Ends only by throwing the reason for which I/O must fail.
  [[noreturn]] void serve(Upstream& upstream, Patience& patience, const std::function<void()>& after_reconnection);
  // Answers every request with an error. Abandon the connection first, since it points to the requests' buffers.
  [[noreturn]] void fail();

 private:
  struct Request {
    Command command;
    uint16_t flags;
    uint64_t cookie;
    uint64_t offset;
    uint32_t bytes;
    std::unique_ptr<char[]> data;  // NOLINT(modernize-avoid-c-arrays): a vector would clear it.
    std::optional<int> error;      // 0 for success. Nothing until the server has answered.
  };

  [[nodiscard]] pollfd interest() const;
  // Accepts a client, or takes its next request. Returns the request, if any.
  Request* take();
  void accept_client();
  static void send(Request& request, Connection& connection);
  // Returns false if the server says that it is stopping.
  bool deliver_answers(Patience& patience);
  void reply(const Request& request, int error);

  Export offer_;
  Descriptor listener_;
  Descriptor client_;  // Blocking, which cannot deadlock because our clients read replies while they send.
  std::list<Request> held_;
  uint64_t held_bytes_ = 0;
};

}  // namespace logdisk::client

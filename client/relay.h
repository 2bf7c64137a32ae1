// Passes a front's requests to the server, and holds each until it is answered, to resend it if need be.
// Errors that the server reports go to the front at once.
#pragma once

#include <poll.h>

#include <cstdint>
#include <functional>
#include <list>

#include "client/connection.h"
#include "client/front.h"
#include "client/patience.h"
#include "client/upstream.h"

namespace logdisk::client {

class Relay {
 public:
  explicit Relay(Front& front) : front_(front) {}

  // Ends only by throwing the reason for which I/O must fail.
  [[noreturn]] void serve(Upstream& upstream, Patience& patience, const std::function<void()>& after_reconnection);
  // Answers every request with an error. Abandon the connection first, since it points to the requests' buffers.
  [[noreturn]] void fail();

 private:
  [[nodiscard]] pollfd interest() const;
  // Holds the front's next request and returns it, if there is one.
  Request* take();
  void take_all_waiting();
  static void send(Request& request, Connection& connection);
  // Returns false if the server says that it is stopping.
  bool deliver_answers(Patience& patience);

  Front& front_;
  std::list<Request> held_;
  uint64_t held_bytes_ = 0;
};

}  // namespace logdisk::client

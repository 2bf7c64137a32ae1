// The other end of a connection, as whoever accepted it knows it.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "engine/base/clock.h"
#include "engine/base/types.h"

namespace logdisk {

struct Peer {
  // For people to read, like "192.0.2.7" or "process 4711".
  std::string address;
  // Whether `address` is the network address of another machine.
  bool is_remote = false;
  // Clock::elapsed() when it was accepted, if that was before it named an export.
  std::optional<Duration> accepted;
  // Shuts down the socket, if there is one. Any thread may call it, with locks held, so it neither waits nor throws.
  std::function<void()> hang_up;
  // Whether the peer has closed or reset the socket, so that it can no longer read an answer. May be empty.
  std::function<bool()> has_left;
  // Adds to `reads` those that the peer has sent and that have not begun, in order. They are only a guess. If this is
  // not empty, the connection may be used and destroyed only by the thread that made it.
  std::function<void(std::vector<ByteRange>& reads)> list_waiting_reads;
};

}  // namespace logdisk

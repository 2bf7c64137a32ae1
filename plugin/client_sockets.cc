#include "plugin/client_sockets.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <climits>
#include <cstdint>
#include <thread>
#include <vector>

#include "engine/base/at_exit.h"
#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "plugin/peer.h"
#include "plugin/sockets.h"
#include "plugin/waiting_requests.h"

namespace logdisk {
namespace {

// Makes the kernel end a TCP connection whose peer has not answered for `timeout`, even while it is idle.
void watch_for_death(const ForeignSocket& socket, Duration timeout) {
  using std::chrono::ceil;
  constexpr int64_t kLongestProbeSeconds = 32767;  // The kernel's limit.
  const Descriptor borrowed = socket.borrow();
  const auto set = [&](int level, int option, int64_t value) {
    const auto number = static_cast<int>(std::min<int64_t>(value, INT_MAX));
    setsockopt(borrowed.get(), level, option, &number, sizeof number);
  };
  const int64_t probe_every =
      std::clamp<int64_t>(ceil<std::chrono::seconds>(timeout / 4).count(), 1, kLongestProbeSeconds);
  set(IPPROTO_TCP, TCP_KEEPIDLE, probe_every);
  set(IPPROTO_TCP, TCP_KEEPINTVL, probe_every);
  set(IPPROTO_TCP, TCP_USER_TIMEOUT, ceil<std::chrono::milliseconds>(timeout).count());
  set(SOL_SOCKET, SO_KEEPALIVE, 1);
}

}  // namespace

thread_local ClientSockets::Line* ClientSockets::own_line = nullptr;

void ClientSockets::start() {
  if (timeout_ == Duration{}) return;
  std::thread([this] {
    for (;;) {
      handshake_began_.wait();
      while (const std::optional<Duration> pause = end_overdue_handshakes()) std::this_thread::sleep_for(*pause);
    }
  }).detach();
}

void ClientSockets::hang_up_all() {
  const MutexLock lock(mutex_);
  stopping_ = true;
  for (const Line& line : lines_) line.group->hang_up();
}

void ClientSockets::admit() {
  const Address peer = peer_address();
  const Line line{Clock().elapsed(), finder_.find(peer)};
  if (timeout_ > Duration{} && peer.family() != AF_UNIX) {
    for (const ForeignSocket& socket : line.group->sockets()) watch_for_death(socket, timeout_);
  }
  {
    const MutexLock lock(mutex_);
    if (stopping_) throw Error(ECONNABORTED, "the server is stopping");
    const auto listed = lines_.insert(lines_.end(), line);
    own_line = &*listed;
    // nbdkit has no callback for the end of a connection that fails its handshake, but each has a thread of its own.
    thread_local const AtExit forget([this, listed] {
      const MutexLock ending(mutex_);
      own_line = nullptr;
      lines_.erase(listed);
    });
  }
  set_handshaking(true);
}

void ClientSockets::pass_over() {
  // A group that has this socket would otherwise wait for its connection for good, and take in all later ones.
  if (const Address peer = peer_address(); peer.family() == AF_UNIX) finder_.find(peer);
}

void ClientSockets::introduce(Peer& peer, bool peek) {
  if (own_line == nullptr) return;
  peer.accepted = own_line->accepted;
  peer.hang_up = [group = own_line->group] { group->hang_up(); };
  peer.has_left = [group = own_line->group] { return group->is_deserted(); };
  // The socket needs no borrowing, since nbdkit keeps it open for as long as this thread serves requests.
  if (const std::vector<ForeignSocket> sockets = own_line->group->sockets(); peek && sockets.size() == 1) {
    peer.list_waiting_reads = [socket = sockets.front().number](auto& reads) { peek_at_reads(socket, reads); };
  }
}

void ClientSockets::set_handshaking(bool handshaking) {
  if (own_line == nullptr) return;
  const MutexLock lock(mutex_);
  own_line->deadline = handshaking ? std::optional(Clock().elapsed() + timeout_) : std::nullopt;
  if (handshaking) handshake_began_.ring();
}

bool ClientSockets::explains(std::string_view message) {
  if (own_line != nullptr) return own_line->group->is_hung_up();
  // Under nbdkit's parallel model, requests run on threads that have no line, so any connection's end must do.
  constexpr std::array kTransfers{"read request: ", "read data: ", "write reply: ", "write data: "};
  return SocketGroup::any_is_hung_up() && std::ranges::any_of(kTransfers, [&](const char* transfer) {
           return message.find(transfer) != std::string_view::npos;
         });
}

std::optional<Duration> ClientSockets::end_overdue_handshakes() {
  const MutexLock lock(mutex_);
  const Duration now = Clock().elapsed();
  const auto is_overdue = [now](const Line& line) { return line.deadline && *line.deadline <= now; };
  std::optional<Duration> pause;
  for (const Line& line : lines_) {
    if (is_overdue(line)) {
      const auto needs_group = [&](const Line& other) { return other.group == line.group && !is_overdue(other); };
      if (std::ranges::none_of(lines_, needs_group)) line.group->hang_up();
    }
    if (line.deadline) pause = std::min(pause.value_or(timeout_), is_overdue(line) ? timeout_ : *line.deadline - now);
  }
  return pause;
}

}  // namespace logdisk

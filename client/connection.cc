#include "client/connection.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <chrono>
#include <climits>
#include <cstddef>
#include <cstdlib>
#include <string_view>

#include "client/protocol.h"
#include "engine/base/error.h"

namespace logdisk::client {
namespace {

constexpr int kProbeSeconds = 3;
constexpr int kDeadLinkMilliseconds = 10'000;
constexpr int kSendBufferBytes = 1 << 20;

// Fails harmlessly for a TCP option on a Unix socket.
template <class Value>
void set_option(int socket, int level, int name, const Value& value) {
  setsockopt(socket, level, name, &value, sizeof value);
}

}  // namespace

bool Export::is_read_only() const { return (flags & kReadOnly) != 0; }

Connection::Connection(bool replaceable) : replaceable_(replaceable), handle_(nbd_create(), nbd_close) {
  if (!handle_) throw Error(ENOMEM, "{}", nbd_get_error());
  nbd_set_opt_mode(handle(), true);
  nbd_set_full_info(handle(), true);
  nbd_set_request_structured_replies(handle(), false);
  nbd_set_uri_allow_local_file(handle(), true);
  nbd_set_pread_initialize(handle(), false);
}

Connection::Opening Connection::open(const std::string& uri, const std::string& name, Patience& patience) {
  note(nbd_aio_connect_uri(handle(), uri.c_str()));
  finish_step(patience);
  if (nbd_aio_is_negotiating(handle()) == 1) {
    note(nbd_set_export_name(handle(), name.c_str()));
    note(nbd_aio_opt_go(handle(), nbd_completion_callback{}));
    finish_step(patience);
  }
  if (nbd_aio_is_ready(handle()) == 1) {
    set_timeouts(true);
    return Opening::kOpen;
  }
  if (nbd_aio_is_negotiating(handle()) == 1) {
    failure_ = "it refused the export";
    nbd_aio_opt_abort(handle());
    return Opening::kRefused;
  }
  if (failure_.empty()) failure_ = "it closed the connection";
  return Opening::kUnreachable;
}

void Connection::finish_step(Patience& patience) {
  while (nbd_aio_is_connecting(handle()) == 1) {
    set_timeouts(false);  // Each of a host's addresses gets a new socket.
    pollfd polled = interest();
    patience.wait({&polled, 1});
    advance(polled);
  }
}

// The kernel's timeout would also end a connection to a slow server, whose window stays shut. So once requests can be
// sent, end_if_unreachable() takes its place.
void Connection::set_timeouts(bool is_open) const {
  set_option(socket(), IPPROTO_TCP, TCP_USER_TIMEOUT, replaceable_ && !is_open ? kDeadLinkMilliseconds : INT_MAX);
  if (!replaceable_) return;
  set_option(socket(), SOL_SOCKET, SO_KEEPALIVE, 1);
  set_option(socket(), IPPROTO_TCP, TCP_KEEPIDLE, kProbeSeconds);
  set_option(socket(), IPPROTO_TCP, TCP_KEEPINTVL, kProbeSeconds);
}

void Connection::note(int result) {
  if (result >= 0 || nbd_get_error() == nullptr) return;
  const std::string_view message = nbd_get_error();
  // libnbd starts with the name of its function.
  const size_t colon = message.find(": ");
  failure_ = colon == std::string_view::npos ? message : message.substr(colon + 2);
}

Export Connection::offer() const {
  const auto flag = [this](int (*has)(nbd_handle*), uint16_t bit) { return has(handle()) == 1 ? bit : 0; };
  return {static_cast<uint64_t>(nbd_get_size(handle())),
          static_cast<uint16_t>(kHasFlags | flag(nbd_is_read_only, kReadOnly) | flag(nbd_can_flush, kCanFlush) |
                                flag(nbd_can_fua, kCanFua) | flag(nbd_is_rotational, kRotational) |
                                flag(nbd_can_trim, kCanTrim) | flag(nbd_can_zero, kCanZero))};
}

std::string Connection::description() const {
  const std::unique_ptr<char, decltype(&std::free)> text(nbd_get_export_description(handle()), std::free);
  return text ? text.get() : "";
}

bool Connection::is_encrypted() const { return nbd_get_tls_negotiated(handle()) == 1; }

bool Connection::is_lost() const { return nbd_aio_is_dead(handle()) == 1 || nbd_aio_is_closed(handle()) == 1; }

pollfd Connection::interest() const {
  const unsigned direction = nbd_aio_get_direction(handle());
  const int events = ((direction & LIBNBD_AIO_DIRECTION_READ) != 0 ? POLLIN : 0) |
                     ((direction & LIBNBD_AIO_DIRECTION_WRITE) != 0 ? POLLOUT : 0);
  return {socket(), static_cast<short>(events), 0};
}

void Connection::advance(const pollfd& polled) {
  if (polled.revents == 0) return end_if_unreachable();
  // A hang-up or an error shows in whichever call comes next.
  const bool read = (polled.events & POLLIN) != 0 && polled.revents != POLLOUT;
  note(read ? nbd_aio_notify_read(handle()) : nbd_aio_notify_write(handle()));
}

void Connection::end_if_unreachable() {
  if (!replaceable_ || now() < next_look_) return;
  next_look_ = now() + std::chrono::seconds(1);
  tcp_info state{};
  socklen_t length = sizeof state;
  if (getsockopt(socket(), IPPROTO_TCP, TCP_INFO, &state, &length) != 0) return;
  // One probe may just be on its way.
  const bool unanswered = state.tcpi_retransmits > 0 || state.tcpi_probes > 1;
  if (unanswered && state.tcpi_last_ack_recv >= kDeadLinkMilliseconds) shutdown(socket(), SHUT_RDWR);
}

void Connection::enlarge_send_buffer() const {
  int domain = 0;
  socklen_t bytes = sizeof domain;
  if (getsockopt(socket(), SOL_SOCKET, SO_DOMAIN, &domain, &bytes) != 0 || domain != AF_UNIX) return;
  // The first is capped by net.core.wmem_max, and the second needs privileges.
  set_option(socket(), SOL_SOCKET, SO_SNDBUF, kSendBufferBytes);
  set_option(socket(), SOL_SOCKET, SO_SNDBUFFORCE, kSendBufferBytes);
}

void Connection::abandon() {
  if (!handle_) return;
  set_option(socket(), SOL_SOCKET, SO_LINGER, linger{1, 0});
  shutdown(socket(), SHUT_RDWR);
  handle_.reset();
}

}  // namespace logdisk::client

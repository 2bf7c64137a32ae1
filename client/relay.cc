#include "client/relay.h"

#include <endian.h>
#include <libnbd.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstddef>
#include <utility>

#include "engine/base/error.h"

namespace logdisk::client {
namespace {

constexpr size_t kMostHeldRequests = 128;
constexpr uint64_t kMostHeldBytes = 16 << 20;
constexpr uint32_t kLargestPayload = 64 << 20;

// These two return false if the client has gone.
bool receive_all(const Descriptor& socket, void* data, size_t bytes) {
  for (auto* next = static_cast<char*>(data); bytes > 0;) {
    const ssize_t done = recv(socket.get(), next, bytes, MSG_WAITALL);
    if (done == 0 || (done < 0 && errno != EINTR)) return false;
    next += std::max<ssize_t>(done, 0);
    bytes -= std::max<ssize_t>(done, 0);
  }
  return true;
}

// One call for both parts wakes the client once.
bool send_all(const Descriptor& socket, iovec head, iovec body = {}) {
  std::array parts{head, body};
  const msghdr message{.msg_iov = parts.data(), .msg_iovlen = parts.size()};
  while (parts[0].iov_len + parts[1].iov_len > 0) {
    const ssize_t result = sendmsg(socket.get(), &message, MSG_NOSIGNAL);
    if (result < 0 && errno != EINTR) return false;
    size_t sent = std::max<ssize_t>(result, 0);
    for (iovec& part : parts) {
      const size_t step = std::min(sent, part.iov_len);
      part = {static_cast<char*>(part.iov_base) + step, part.iov_len - step};
      sent -= step;
    }
  }
  return true;
}

// The protocol's error numbers are Linux's on most machines, but only the lowest are on all.
uint32_t error_on_the_wire(int error) {
  return error == 0 || error == EPERM || error == ENOMEM || error == EINVAL || error == ENOSPC ? error : EIO;
}

}  // namespace

Relay::Relay(const std::string& path, const Export& offer)
    : offer_(offer), listener_(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
  sockaddr_un address{.sun_family = AF_UNIX};
  if (path.size() >= sizeof address.sun_path) {
    throw Error(ENAMETOOLONG, "{} is too long for a socket; set LOGDISK_CLIENT_STATE to a shorter path", path);
  }
  path.copy(address.sun_path, path.size());
  if (bind(listener_.get(), reinterpret_cast<sockaddr*>(&address), sizeof address) != 0 ||
      listen(listener_.get(), 1) != 0) {
    throw system_error(errno, "cannot listen on " + path);
  }
}

Relay::Relay(Descriptor client) : client_(std::move(client)) {}

void Relay::serve(Upstream& upstream, Patience& patience, const std::function<void()>& after_reconnection) {
  while (true) {
    Connection& connection = upstream.connection();
    std::array sockets{interest(), connection.interest()};
    patience.wait(sockets);
    if (held_.empty()) patience.renew();
    connection.advance(sockets[1]);
    if (Request* request = sockets[0].revents != 0 ? take() : nullptr) send(*request, connection);

    while (!deliver_answers(patience) || connection.is_lost()) {
      upstream.drop("the connection was lost");
      upstream.reconnect();
      after_reconnection();
      if (held_.empty()) patience.renew();
      for (Request& request : held_) send(request, connection);
    }
  }
}

void Relay::fail() {
  while (true) {
    for (const Request& request : held_) reply(request, EIO);
    held_.clear();
    held_bytes_ = 0;
    pollfd socket = interest();
    if (poll(&socket, 1, -1) == 1) take();
  }
}

pollfd Relay::interest() const {
  // The next client must not get the answers to the last one's requests.
  if (!client_) return {held_.empty() ? listener_.get() : -1, POLLIN, 0};
  return {held_.size() < kMostHeldRequests && held_bytes_ < kMostHeldBytes ? client_.get() : -1, POLLIN, 0};
}

void Relay::accept_client() {
  client_ = Descriptor(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC));
  Greeting greeting{htobe64(kGreetingMagic), htobe64(kOldStyleMagic), htobe64(offer_.bytes), htobe32(offer_.flags)};
  if (!send_all(client_, {&greeting, sizeof greeting})) client_ = {};
}

Relay::Request* Relay::take() {
  if (!client_) {
    accept_client();
    return nullptr;
  }
  RequestHeader header{};
  bool valid = receive_all(client_, &header, sizeof header) && be32toh(header.magic) == kRequestMagic;
  Request request{Command{be16toh(header.command)}, be16toh(header.flags), header.cookie, be64toh(header.offset),
                  be32toh(header.bytes)};
  if (valid && (request.command == Command::kRead || request.command == Command::kWrite)) {
    valid = request.bytes <= kLargestPayload;
    if (valid) request.data.reset(new char[request.bytes]);
    if (valid && request.command == Command::kWrite) valid = receive_all(client_, request.data.get(), request.bytes);
  }
  if (!valid || request.command == Command::kDisconnect) {
    client_ = {};
    return nullptr;
  }
  if (request.data) held_bytes_ += request.bytes;
  return &held_.emplace_back(std::move(request));
}

void Relay::send(Request& request, Connection& connection) {
  // NOLINTNEXTLINE(readability-non-const-parameter): libnbd's signature.
  const auto note_answer = [](void* held, int* error) {
    // ENOTCONN is libnbd's own, for a request that a lost connection left unanswered.
    if (*error != ENOTCONN) static_cast<Request*>(held)->error = *error;
    return 1;
  };
  const nbd_completion_callback done{note_answer, &request};
  nbd_handle* nbd = connection.handle();
  request.error.reset();
  const int64_t result = [&]() -> int64_t {
    // libnbd's flags have the protocol's values.
    switch (request.command) {
      case Command::kRead: return nbd_aio_pread(nbd, request.data.get(), request.bytes, request.offset, done, 0);
      case Command::kWrite:
        return nbd_aio_pwrite(nbd, request.data.get(), request.bytes, request.offset, done, request.flags);
      case Command::kFlush: return nbd_aio_flush(nbd, done, 0);
      case Command::kTrim: return nbd_aio_trim(nbd, request.bytes, request.offset, done, request.flags);
      case Command::kZero: return nbd_aio_zero(nbd, request.bytes, request.offset, done, request.flags);
      default: return -1;
    }
  }();
  if (result < 0 && !connection.is_lost()) request.error = EINVAL;
}

bool Relay::deliver_answers(Patience& patience) {
  bool stopping = false;
  held_.remove_if([&](const Request& request) {
    stopping = stopping || request.error == ESHUTDOWN;
    if (!request.error || request.error == ESHUTDOWN) return false;
    reply(request, *request.error);
    if (request.data) held_bytes_ -= request.bytes;
    patience.renew();
    return true;
  });
  return !stopping;
}

void Relay::reply(const Request& request, int error) {
  ReplyHeader header{htobe32(kReplyMagic), htobe32(error_on_the_wire(error)), request.cookie};
  const size_t payload = request.command == Command::kRead && error == 0 ? request.bytes : 0;
  if (!send_all(client_, {&header, sizeof header}, {request.data.get(), payload})) client_ = {};
}

}  // namespace logdisk::client

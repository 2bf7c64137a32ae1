#include "client/relay.h"

#include <libnbd.h>

#include <array>
#include <cerrno>
#include <cstddef>
#include <optional>
#include <utility>

#include "client/protocol.h"

namespace logdisk::client {
namespace {

constexpr size_t kMostHeldRequests = 128;
constexpr uint64_t kMostHeldBytes = 16 << 20;

// NBD's error numbers are Linux's on most machines, but only the lowest are on all. To FUSE, some others are no error.
int error_to_pass_on(int error) {
  return error == 0 || error == EPERM || error == ENOMEM || error == EINVAL || error == ENOSPC ? error : EIO;
}

}  // namespace

void Relay::serve(Upstream& upstream, Patience& patience, const std::function<void()>& after_reconnection) {
  upstream.connection().enlarge_send_buffer();
  while (true) {
    Connection& connection = upstream.connection();
    std::array sockets{interest(), connection.interest()};
    patience.wait(sockets);
    if (held_.empty()) patience.renew();
    connection.advance(sockets[1]);
    if (Request* request = sockets[0].revents != 0 ? take() : nullptr) send(*request, connection);

    while (!deliver_answers(patience) || connection.is_lost()) {
      upstream.drop("the connection was lost");
      // A front answers some messages by itself, such as stat(2) of its file. Those must not wait for the server.
      patience.set_chore([this] { take_all_waiting(); });
      upstream.reconnect();
      patience.set_chore({});
      connection.enlarge_send_buffer();
      after_reconnection();
      if (held_.empty()) patience.renew();
      for (Request& request : held_) send(request, connection);
    }
  }
}

void Relay::fail() {
  while (true) {
    for (const Request& request : held_) front_.reply(request, EIO);
    held_.clear();
    held_bytes_ = 0;
    pollfd front = interest();
    if (poll(&front, 1, -1) == 1) take();
  }
}

pollfd Relay::interest() const {
  return {held_.size() < kMostHeldRequests && held_bytes_ < kMostHeldBytes ? front_.descriptor() : -1, POLLIN, 0};
}

Request* Relay::take() {
  std::optional<Request> request = front_.take();
  if (!request) return nullptr;
  if (request->data) held_bytes_ += request->bytes;
  return &held_.emplace_back(std::move(*request));
}

void Relay::take_all_waiting() {
  for (pollfd front = interest(); poll(&front, 1, 0) == 1; front = interest()) take();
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
    front_.reply(request, error_to_pass_on(*request.error));
    if (request.data) held_bytes_ -= request.bytes;
    patience.renew();
    return true;
  });
  return !stopping;
}

}  // namespace logdisk::client

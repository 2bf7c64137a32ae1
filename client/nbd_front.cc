#include "client/nbd_front.h"

#include <endian.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <utility>

#include "client/protocol.h"
#include "engine/base/error.h"

namespace logdisk::client {
namespace {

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

}  // namespace

NbdFront::NbdFront(const std::string& path, const Export& offer)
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

NbdFront::NbdFront(Descriptor client) : client_(std::move(client)) {}

void NbdFront::accept_client() {
  client_ = Descriptor(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC));
  listener_ = {};
  Greeting greeting{htobe64(kGreetingMagic), htobe64(kOldStyleMagic), htobe64(offer_.bytes), htobe32(offer_.flags)};
  if (!send_all(client_, {&greeting, sizeof greeting})) client_ = {};
}

std::optional<Request> NbdFront::take() {
  if (listener_) {
    accept_client();
    return {};
  }
  RequestHeader header{};
  bool valid = receive_all(client_, &header, sizeof header) && be32toh(header.magic) == kRequestMagic;
  Request request{Command{be16toh(header.command)}, be16toh(header.flags), header.cookie, be64toh(header.offset),
                  be32toh(header.bytes)};
  if (valid && request.has_payload()) {
    valid = request.bytes <= kLargestPayload;
    if (valid) request.data.reset(new char[request.bytes]);
    if (valid && request.command == Command::kWrite) valid = receive_all(client_, request.data.get(), request.bytes);
  }
  if (!valid || request.command == Command::kDisconnect) {
    client_ = {};
    return {};
  }
  return request;
}

void NbdFront::reply(const Request& request, int error) {
  ReplyHeader header{htobe32(kReplyMagic), htobe32(error), request.cookie};
  const size_t payload = request.command == Command::kRead && error == 0 ? request.bytes : 0;
  if (!send_all(client_, {&header, sizeof header}, {request.data.get(), payload})) client_ = {};
}

}  // namespace logdisk::client

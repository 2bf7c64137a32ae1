#include "control/channel.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <exception>
#include <memory>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "control/json.h"
#include "control/session.h"
#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

constexpr size_t kMaxRequestBytes = 16 * kKiB;
constexpr size_t kMaxReplyBytes = 64 * kMiB;
constexpr int kMaxDepth = 8;
constexpr Duration kProgressInterval = std::chrono::milliseconds(100);

Error connection_lost() { return {ECANCELED, "the connection to the server was lost; see its log, and try again"}; }

class RemoteSession : public Session {
 public:
  explicit RemoteSession(Descriptor socket) : socket_(std::move(socket)), channel_(socket_.get(), kMaxReplyBytes) {}

  Reply call(const Json& request, const Progress& progress) override {
    try {
      channel_.send(request);
    } catch (const Error&) {
      // Read on: a server that refuses the connection sends its reason before it hangs up.
    }
    Json message = channel_.receive();
    for (; message.contains("progress"); message = channel_.receive())
      progress(message["progress"].at(0), message["progress"].at(1));
    if (message.contains("error")) throw Error(message.at("code"), "{}", message["error"].get<std::string>());
    data_.resize(std::min(message.at("data_bytes").get<uint64_t>(), kMaxReadBytes));
    channel_.receive_data(data_);
    return {message.at("result"), data_};
  }

 private:
  Descriptor socket_;
  Channel channel_;
  std::vector<std::byte> data_;
};

}  // namespace

SocketAddress::SocketAddress(const std::string& name)
    : length(static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + name.size())) {
  if (name.size() >= sizeof address.sun_path) {
    throw Error(ENAMETOOLONG, "the socket path '{}' is too long; the limit is {} bytes", name,
                sizeof address.sun_path - 1);
  }
  name.copy(address.sun_path, name.size());
}

std::string abstract_socket_name(const std::string& identity) { return '\0' + ("logdisk/" + identity); }
std::string run_socket_path(const std::string& identity) { return fmt::format("{}/{}.sock", kRunFolder, identity); }

std::vector<std::string> path_socket_identities(const std::string& path) {
  if (is_rbd(path)) return {};
  const std::string place = path_identity(path);
  return {place + "-0", place + "-1", place + "-2", place + "-3"};
}

ucred peer_of(int socket) {
  ucred peer{.uid = static_cast<uid_t>(-1)};
  socklen_t length = sizeof peer;
  getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &length);
  return peer;
}

Descriptor connect_socket(const std::string& name, int flags) {
  const SocketAddress address(name);
  Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | flags, 0));
  return socket && connect(socket.get(), address.get(), address.length) == 0 ? std::move(socket) : Descriptor();
}

void Channel::send(const Json& message, std::span<const std::byte> data) const {
  const std::string line = to_text(message) + '\n';
  for (std::span rest : {std::as_bytes(std::span(line)), data}) {
    while (!rest.empty()) {
      const ssize_t sent = ::send(socket_, rest.data(), rest.size(), MSG_NOSIGNAL);
      if (sent < 0 && errno != EINTR) throw connection_lost();
      rest = rest.subspan(std::max<ssize_t>(sent, 0));
    }
  }
}

Json Channel::receive() {
  size_t end = 0;
  for (size_t searched = 0; (end = received_.find('\n', searched)) == std::string::npos;) {
    if (received_.size() > max_line_bytes_) throw Error(EMSGSIZE, "a message is limited to {} bytes", max_line_bytes_);
    searched = received_.size();
    std::array<char, 4096> buffer{};
    received_.append(buffer.data(), receive_some(buffer.data(), buffer.size()));
  }
  // Copying or printing a deeply nested value would overflow the stack.
  const auto shallow = [](int depth, Json::parse_event_t /*event*/, Json& /*value*/) {
    if (depth > kMaxDepth) throw Error(EINVAL, "a message is limited to {} levels", kMaxDepth);
    return true;
  };
  Json message = Json::parse(received_.substr(0, end), shallow, false);
  received_.erase(0, end + 1);
  if (!message.is_object()) throw Error(EINVAL, "a message must be one JSON object on one line");
  return message;
}

void Channel::receive_data(std::span<std::byte> data) {
  size_t done = received_.copy(reinterpret_cast<char*>(data.data()), data.size());
  received_.erase(0, done);
  while (done < data.size()) done += receive_some(&data[done], data.size() - done);
}

size_t Channel::receive_some(void* buffer, size_t bytes) const {
  for (;;) {
    const ssize_t count = recv(socket_, buffer, bytes, 0);
    if (count > 0) return count;
    if (count == 0 || errno != EINTR) throw connection_lost();
  }
}

void answer_requests(int socket, Session& session) {
  Channel channel(socket, kMaxRequestBytes);
  Clock clock;
  Duration reported = clock.elapsed();
  // Sending progress is also how a long command learns that its caller has gone: the send throws.
  const Progress progress = [&](uint64_t done, uint64_t total) {
    if (clock.elapsed() - reported < kProgressInterval) return;
    reported = clock.elapsed();
    channel.send({{"progress", {done, total}}});
  };
  for (bool in_step = true; in_step;) {
    Json answer;
    Reply reply;
    try {
      in_step = false;
      const Json request = channel.receive();
      in_step = true;
      reply = session.call(request, progress);
      answer = {{"result", reply.result}, {"data_bytes", reply.data.size()}};
    } catch (const std::exception& error) {
      answer = {{"error", error.what()}, {"code", code_of(error)}};
    }
    try {
      channel.send(answer, reply.data);
    } catch (const Error&) {
      return;
    }
  }
}

std::unique_ptr<Session> remote_session(Descriptor socket) {
  return std::make_unique<RemoteSession>(std::move(socket));
}

}  // namespace logdisk

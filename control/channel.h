// The management socket: where it is, and the messages on it.
//
// Each message is one line of JSON. A request gets any number of {"progress": [done, total]}, then either
// {"error": message, "code": errno} or {"result": ..., "data_bytes": N} followed by N bytes.
#pragma once

#include <sys/socket.h>
#include <sys/un.h>

#include <cstddef>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "control/json.h"
#include "control/session.h"
#include "engine/base/descriptor.h"

namespace logdisk {

struct SocketAddress {
  // `name` is a path or, after a zero byte, an abstract name. Throws ENAMETOOLONG.
  explicit SocketAddress(const std::string& name);

  [[nodiscard]] const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&address); }

  sockaddr_un address{.sun_family = AF_UNIX};
  socklen_t length;
};

// An abstract socket needs no folder and never goes stale, but cannot be reached from another network namespace. So a
// server that may write to kRunFolder also listens on a socket file there.
inline constexpr std::string_view kRunFolder = "/run/logdisk";
std::string abstract_socket_name(const std::string& identity);
std::string run_socket_path(const std::string& identity);

// A server is found by its image's identity. In case the path loses that file, the server also takes the first of these
// that is free. There are several, since a new server may start on the path while the old one runs.
std::vector<std::string> path_socket_identities(const std::string& path);

// Returns an invalid descriptor if nothing listens at `name`.
Descriptor connect_socket(const std::string& name, int flags = 0);

// Who is at the other end. If that cannot be told, it is a user that does not exist.
ucred peer_of(int socket);

// Sends and receives messages on a socket, which it does not own.
class Channel {
 public:
  Channel(int socket, size_t max_line_bytes) : socket_(socket), max_line_bytes_(max_line_bytes) {}

  // These throw ECANCELED if the other side has gone.
  void send(const Json& message, std::span<const std::byte> data = {}) const;
  Json receive();
  void receive_data(std::span<std::byte> data);

 private:
  size_t receive_some(void* buffer, size_t bytes) const;

  int socket_;
  size_t max_line_bytes_;
  std::string received_;
};

// Answers requests on a socket until the other side leaves or sends something that is not a message.
void answer_requests(int socket, Session& session);

// The session with the server at the other end.
std::unique_ptr<Session> remote_session(Descriptor socket);

}  // namespace logdisk

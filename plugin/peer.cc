#include "plugin/peer.h"

#include <fmt/core.h>
#include <nbdkit-plugin.h>
#include <netdb.h>
#include <sys/socket.h>

#include <array>
#include <cstdint>
#include <string>

namespace logdisk {

std::string describe_peer() {
  sockaddr_storage address{};
  socklen_t length = sizeof address;
  auto* peer = reinterpret_cast<sockaddr*>(&address);
  if (nbdkit_peer_name(peer, &length) != 0) return "an unknown client";
  if (address.ss_family == AF_UNIX) {
    const int64_t process = nbdkit_peer_pid();
    return process > 0 ? fmt::format("process {}", process) : "a local process";
  }
  std::array<char, NI_MAXHOST> host{};
  const bool named = getnameinfo(peer, length, host.data(), host.size(), nullptr, 0, NI_NUMERICHOST) == 0;
  return named ? host.data() : "an unknown client";
}

}  // namespace logdisk

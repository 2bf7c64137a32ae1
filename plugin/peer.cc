#include "plugin/peer.h"

#include <fmt/core.h>
#include <nbdkit-plugin.h>
#include <sys/socket.h>

#include <algorithm>
#include <cstdint>
#include <string>

namespace logdisk {

Address peer_address() {
  return Address::from([](sockaddr* address, socklen_t* length) { return nbdkit_peer_name(address, length); });
}

pid_t peer_process() { return static_cast<pid_t>(std::max<int64_t>(nbdkit_peer_pid(), 0)); }

Peer describe_peer() {
  const Address address = peer_address();
  if (address.family() == AF_UNIX) {
    const pid_t process = peer_process();
    return {process > 0 ? fmt::format("process {}", process) : "a local process"};
  }
  const std::string host = address.host();
  if (host.empty()) return {"an unknown client"};
  return {host, !host.starts_with("127.") && !host.starts_with("::ffff:127.") && host != "::1"};
}

}  // namespace logdisk

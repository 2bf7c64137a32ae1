#include "plugin/listeners.h"

#include <fcntl.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <filesystem>
#include <string>
#include <system_error>

#include "engine/base/descriptor.h"
#include "engine/base/host_name.h"
#include "plugin/nbdkit_options.h"

namespace logdisk {
namespace {

bool is_listening(int socket) {
  int listening = 0;
  socklen_t length = sizeof listening;
  return getsockopt(socket, SOL_SOCKET, SO_ACCEPTCONN, &listening, &length) == 0 && listening != 0;
}

// nbdkit marks its sockets close-on-exec, so one without the mark was only left open by the parent.
bool is_inherited(int socket) { return (fcntl(socket, F_GETFD) & FD_CLOEXEC) == 0; }

bool is_abstract(const Address& address) { return address.family() == AF_UNIX && address.path().starts_with('\0'); }

std::string endpoint_of(const Address& address) {
  if (is_abstract(address)) return unix_endpoint(address.path());
  std::error_code ignored;
  if (address.family() == AF_UNIX) return unix_endpoint(std::filesystem::absolute(address.path(), ignored).string());
  const std::string host = address.host();
  if (host.empty()) return "";
  return tcp_endpoint(host == "0.0.0.0" || host == "::" ? host_name() : host, address.port());
}

bool tls_is_required() {
  const std::string mode = nbdkit_option("--tls").value_or("");
  return std::ranges::any_of(std::array{"require", "required", "force"},
                             [&](const char* word) { return strcasecmp(mode.c_str(), word) == 0; });
}

}  // namespace

Listeners::Listeners(const std::function<bool(int)>& is_ours) {
  for (const ForeignSocket& socket : ForeignSocket::all()) {
    if (is_listening(socket.number) && !is_inherited(socket.number) && !is_ours(socket.number))
      listeners_.push_back({socket, Address::local_of(socket.number)});
  }
}

bool Listeners::lead_to(const Address& local) const {
  return std::ranges::any_of(listeners_, [&](const Listener& listener) {
    if (local.family() != listener.address.family()) return false;
    return local.family() == AF_UNIX ? local == listener.address : local.port() == listener.address.port();
  });
}

Place Listeners::place() const {
  Place place{.needs_tls = tls_is_required()};
  for (const Listener& listener : listeners_) {
    const std::string endpoint = endpoint_of(listener.address);
    if (endpoint.empty()) continue;
    place.endpoint = endpoint;
    // Few clients can connect to an abstract name, so that is the last resort.
    if (!is_abstract(listener.address)) break;
  }
  return place;
}

void Listeners::stop_accepting() const {
  // nbdkit goes on polling these numbers until it quits, so they get something that is never ready.
  const Descriptor idle(eventfd(0, EFD_CLOEXEC));
  for (const Listener& listener : listeners_) {
    if (idle && listener.socket.is_open()) dup3(idle.get(), listener.socket.number, O_CLOEXEC);
  }
}

}  // namespace logdisk

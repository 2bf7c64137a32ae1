// NBD URIs. An endpoint is what follows "nbd" or "nbds" in the URI of a server's default export.
#pragma once

#include <string>
#include <string_view>

namespace logdisk {

std::string unix_endpoint(std::string_view path);
// `host` is a name or an address, without brackets.
std::string tcp_endpoint(std::string_view host, std::string_view port);

// Whether the two are equal, or name one export of one Unix socket. It connects to neither.
bool name_same_export(std::string_view one, std::string_view other);

// Where clients reach a server.
struct Place {
  std::string endpoint;  // Empty if no URI can name it.
  bool needs_tls = false;

  // `export_name` must need no escaping.
  [[nodiscard]] std::string uri(std::string_view export_name) const;
};

}  // namespace logdisk

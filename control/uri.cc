#include "control/uri.h"

#include <fmt/core.h>

#include <cctype>
#include <cstddef>

namespace logdisk {
namespace {

std::string percent_encoded(std::string_view text, std::string_view also_plain) {
  std::string encoded;
  for (const char letter : text) {
    const auto code = static_cast<unsigned char>(letter);
    const bool plain = code < 0x80 && (std::isalnum(code) != 0 || also_plain.find(letter) != std::string_view::npos);
    encoded += plain ? std::string(1, letter) : fmt::format("%{:02X}", code);
  }
  return encoded;
}

}  // namespace

std::string unix_endpoint(std::string_view path) { return "+unix:///?socket=" + percent_encoded(path, "/-._~"); }

std::string tcp_endpoint(std::string_view host, std::string_view port) {
  const std::string encoded = percent_encoded(host, ":-._~");
  return host.find(':') == std::string_view::npos ? fmt::format("://{}:{}", encoded, port)
                                                  : fmt::format("://[{}]:{}", encoded, port);
}

std::string Place::uri(std::string_view export_name) const {
  const std::string_view scheme = needs_tls ? "nbds" : "nbd";
  const size_t query = endpoint.find('?');
  if (query == std::string::npos) return fmt::format("{}{}/{}", scheme, endpoint, export_name);
  return fmt::format("{}{}{}{}", scheme, endpoint.substr(0, query), export_name, endpoint.substr(query));
}

}  // namespace logdisk

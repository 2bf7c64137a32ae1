#include "control/uri.h"

#include <fmt/core.h>

#include <algorithm>
#include <cctype>
#include <charconv>
#include <cstddef>
#include <filesystem>
#include <optional>
#include <system_error>
#include <utility>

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

std::string percent_decoded(std::string_view text) {
  std::string decoded;
  for (size_t i = 0; i < text.size(); ++i) {
    unsigned code = 0;
    const bool escaped = text[i] == '%' && i + 2 < text.size() &&
                         std::from_chars(&text[i + 1], &text[i + 1] + 2, code, 16).ptr == &text[i + 1] + 2;
    decoded += escaped ? static_cast<char>(code) : text[i];
    i += escaped ? 2 : 0;
  }
  return decoded;
}

// The export's name and the socket's path, if it is the URI of a Unix socket.
std::optional<std::pair<std::string, std::string>> unix_parts(std::string_view uri) {
  constexpr std::string_view kSocket = "socket=";
  const size_t start = uri.find("+unix://");
  const size_t query = uri.find('?');
  const size_t socket = uri.find(kSocket, query);
  if (start >= query || socket == std::string_view::npos) return std::nullopt;
  const size_t slash = std::min(uri.find('/', uri.find("//") + 2), query - 1);
  const std::string_view path = uri.substr(socket + kSocket.size());
  const std::string name = percent_decoded(uri.substr(slash + 1, query - slash - 1));
  // A name for resuming leads to the same disk as the plain one.
  return std::pair(name.substr(0, name.find("@live-")), percent_decoded(path.substr(0, path.find('&'))));
}

}  // namespace

bool name_same_export(std::string_view one, std::string_view other) {
  const auto first = unix_parts(one);
  const auto second = unix_parts(other);
  if (!first || !second) return one == other;
  std::error_code absent;
  return first->first == second->first && std::filesystem::weakly_canonical(first->second, absent) ==
                                              std::filesystem::weakly_canonical(second->second, absent);
}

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

#include "cli/endpoint.h"

#include <arpa/inet.h>
#include <fmt/core.h>
#include <netdb.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <cerrno>
#include <charconv>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <filesystem>
#include <memory>
#include <string_view>
#include <system_error>

#include "control/channel.h"
#include "control/uri.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"

namespace logdisk {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kDefaultPort = "10809";
// See sd_listen_fds(3). The limit is nbdkit's.
constexpr int kFirstPassedSocket = 3;
constexpr unsigned kMostPassedSockets = 16;

bool is_number(std::string_view text, unsigned least, unsigned most) {
  unsigned value = 0;
  const auto [end, problem] = std::from_chars(text.begin(), text.end(), value);
  return problem == std::errc() && end == text.end() && value >= least && value <= most;
}

std::string socket_path(const std::string& given) {
  if (given.empty()) throw Error(EINVAL, "--socket is empty; give a path");
  return fs::absolute(given).lexically_normal();
}

std::string listen_on_socket(const std::string& given, std::vector<std::string>& words) {
  const std::string path = socket_path(given);
  struct stat status {};
  const bool exists = lstat(path.c_str(), &status) == 0;
  if (exists && !S_ISSOCK(status.st_mode))
    throw Error(EEXIST, "'{}' exists and is not a socket; choose another path", path);
  if (connect_socket(path))
    throw Error(EADDRINUSE, "'{}' is in use by a running server; stop it or choose another path", path);
  if (exists && (errno != ECONNREFUSED || unlink(path.c_str()) != 0))
    throw system_error(errno, fmt::format("cannot replace '{}'", path));
  words.insert(words.end(), {"--unix", path});
  return unix_endpoint(path);
}

bool is_loopback(const std::string& host) {
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int code = getaddrinfo(host.c_str(), nullptr, &hints, &found)) {
    throw Error(EINVAL, "cannot listen on '{}': {}; give an address of this machine", host, gai_strerror(code));
  }
  const std::unique_ptr<addrinfo, decltype(&freeaddrinfo)> owner(found, freeaddrinfo);
  for (; found != nullptr; found = found->ai_next) {
    const bool local =
        found->ai_family == AF_INET
            ? ntohl(reinterpret_cast<sockaddr_in*>(found->ai_addr)->sin_addr.s_addr) >> 24 == IN_LOOPBACKNET
            : IN6_IS_ADDR_LOOPBACK(&reinterpret_cast<sockaddr_in6*>(found->ai_addr)->sin6_addr);
    if (!local) return false;
  }
  return true;
}

Error too_public(std::string_view place) {
  return {EPERM,
          "anyone who reaches {} could read and write the disk; add --tls-psk or --tls-certificates, "
          "or accept that with --insecure",
          place};
}

std::string listen_on_tcp(const std::string& given, bool may_be_public, std::vector<std::string>& words) {
  const size_t colon = given.ends_with(']') ? std::string::npos : given.rfind(':');
  std::string host = given.substr(0, colon);
  const std::string port(colon == std::string::npos ? kDefaultPort : given.substr(colon + 1));
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  if (host.empty() || is_number(host, 0, UINT16_MAX) || !is_number(port, 1, UINT16_MAX) ||
      (!bracketed && host.find(':') != std::string::npos)) {
    throw Error(EINVAL, "'{}' is not HOST:PORT; write it like 127.0.0.1:10809, [::1]:10809 or 0.0.0.0:10809", given);
  }
  const std::string bare = bracketed ? host.substr(1, host.size() - 2) : host;
  if (!is_loopback(bare) && !may_be_public) throw too_public(given);
  words.insert(words.end(), {"--ipaddr", bare, "--port", port});
  return fmt::format("://{}:{}", host, port);
}

// nbdkit reads the same two variables, and then takes the sockets.
int count_passed_sockets() {
  const char* pid = secure_getenv("LISTEN_PID");
  const char* count = secure_getenv("LISTEN_FDS");
  if (pid == nullptr || count == nullptr || std::to_string(getpid()) != pid) return 0;
  if (!is_number(count, 1, kMostPassedSockets))
    throw Error(EINVAL, "LISTEN_FDS is '{}'; pass 1 to {} sockets", count, kMostPassedSockets);
  return std::stoi(count);
}

bool has_option(int socket, int option, int wanted) {
  int value = 0;
  socklen_t length = sizeof value;
  return getsockopt(socket, SOL_SOCKET, option, &value, &length) == 0 && value == wanted;
}

std::string check_passed_socket(int socket, bool may_be_public) {
  sockaddr_storage storage{};
  auto* address = reinterpret_cast<sockaddr*>(&storage);
  socklen_t length = sizeof storage;
  if (!has_option(socket, SO_TYPE, SOCK_STREAM) || !has_option(socket, SO_ACCEPTCONN, 1) ||
      getsockname(socket, address, &length) != 0) {
    throw Error(EINVAL, "passed descriptor {} is not a listening stream socket; use ListenStream= and Accept=no",
                socket);
  }
  if (address->sa_family == AF_UNIX) {
    const char* path = reinterpret_cast<sockaddr_un*>(address)->sun_path;
    const bool is_abstract = *path == '\0';
    return unix_endpoint(is_abstract ? std::string_view(path, length - offsetof(sockaddr_un, sun_path)) : path);
  }
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{};
  if (getnameinfo(address, length, host.data(), host.size(), port.data(), port.size(),
                  NI_NUMERICHOST | NI_NUMERICSERV) != 0) {
    throw Error(EINVAL, "passed descriptor {} is neither a Unix nor a TCP socket; pass one of those", socket);
  }
  const std::string place = address->sa_family == AF_INET6 ? fmt::format("[{}]:{}", host.data(), port.data())
                                                           : fmt::format("{}:{}", host.data(), port.data());
  if (!may_be_public && !is_loopback(host.data())) throw too_public(place);
  return "://" + place;
}

// Passed sockets take the place of --socket and --listen, so that one service unit works with and without them.
std::string use_passed_sockets(int count, const ServeOptions& options, bool may_be_public) {
  std::vector<std::string> passed(count);
  for (int i = 0; i < count; ++i) passed[i] = check_passed_socket(kFirstPassedSocket + i, may_be_public);
  if (!options.socket && !options.listen) return passed.front();
  std::string asked = options.socket ? unix_endpoint(socket_path(*options.socket)) : "://" + *options.listen;
  if (std::ranges::find(passed, asked) != passed.end()) return asked;
  log(LogLevel::kWarning,
      fmt::format("{} is ignored, since sockets were passed to the server", options.socket ? "--socket" : "--listen"));
  return passed.front();
}

}  // namespace

std::string choose_endpoint(const ServeOptions& options, bool may_be_public, std::vector<std::string>& words) {
  if (const int count = count_passed_sockets()) return use_passed_sockets(count, options, may_be_public);
  if (options.socket) return listen_on_socket(*options.socket, words);
  return listen_on_tcp(options.listen.value_or("127.0.0.1"), may_be_public, words);
}

}  // namespace logdisk

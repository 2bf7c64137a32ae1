#include "plugin/sockets.h"

#include <fcntl.h>
#include <netdb.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <array>
#include <cstddef>
#include <cstring>
#include <filesystem>
#include <optional>
#include <system_error>
#include <utility>

namespace logdisk {
namespace {

std::optional<ino_t> socket_inode(int descriptor) {
  struct stat status {};
  if (fstat(descriptor, &status) != 0 || !S_ISSOCK(status.st_mode)) return std::nullopt;
  return status.st_ino;
}

}  // namespace

Address Address::local_of(int socket) {
  return from([=](sockaddr* address, socklen_t* length) { return getsockname(socket, address, length); });
}

Address Address::peer_of(int socket) {
  return from([=](sockaddr* address, socklen_t* length) { return getpeername(socket, address, length); });
}

std::string Address::host() const {
  if (family() != AF_INET && family() != AF_INET6) return "";
  std::array<char, NI_MAXHOST> text{};
  getnameinfo(reinterpret_cast<const sockaddr*>(&storage_), length_, text.data(), text.size(), nullptr, 0,
              NI_NUMERICHOST);
  return text.data();
}

std::string Address::port() const {
  if (family() != AF_INET && family() != AF_INET6) return "";
  std::array<char, NI_MAXSERV> text{};
  getnameinfo(reinterpret_cast<const sockaddr*>(&storage_), length_, nullptr, 0, text.data(), text.size(),
              NI_NUMERICSERV);
  return text.data();
}

std::string Address::path() const {
  const char* text = reinterpret_cast<const sockaddr_un*>(&storage_)->sun_path;
  return *text == '\0' ? std::string(text, length_ - offsetof(sockaddr_un, sun_path)) : text;
}

bool Address::operator==(const Address& other) const {
  return length_ == other.length_ && std::memcmp(&storage_, &other.storage_, length_) == 0;
}

std::vector<ForeignSocket> ForeignSocket::all() {
  std::vector<ForeignSocket> found;
  std::error_code ignored;
  for (const auto& entry : std::filesystem::directory_iterator("/proc/self/fd", ignored)) {
    const int number = std::stoi(entry.path().filename());
    if (const std::optional<ino_t> inode = socket_inode(number)) found.push_back({number, *inode});
  }
  return found;
}

bool ForeignSocket::is_open() const { return socket_inode(number) == inode; }

Descriptor ForeignSocket::borrow() const {
  Descriptor copy(fcntl(number, F_DUPFD_CLOEXEC, 0));
  return copy && socket_inode(copy.get()) == inode ? std::move(copy) : Descriptor();
}

}  // namespace logdisk

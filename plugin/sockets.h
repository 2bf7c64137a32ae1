// The process's sockets. nbdkit hands none of its own to a plugin, so they are found among the descriptors.
#pragma once

#include <sys/socket.h>
#include <sys/types.h>

#include <string>
#include <vector>

#include "engine/base/descriptor.h"

namespace logdisk {

class Address {
 public:
  // `get` works like getsockname() without its first argument. If it fails, the family is AF_UNSPEC.
  template <class Get>
  static Address from(Get get) {
    Address address;
    socklen_t length = sizeof address.storage_;
    if (get(reinterpret_cast<sockaddr*>(&address.storage_), &length) == 0) address.length_ = length;
    return address;
  }
  static Address local_of(int socket);
  static Address peer_of(int socket);

  [[nodiscard]] int family() const { return storage_.ss_family; }
  // In digits. Empty unless it is an IP address.
  [[nodiscard]] std::string host() const;
  [[nodiscard]] std::string port() const;
  // For a Unix socket. An abstract name begins with a zero byte.
  [[nodiscard]] std::string path() const;

  bool operator==(const Address& other) const;

 private:
  sockaddr_storage storage_{};
  socklen_t length_ = 0;
};

// A socket that someone else owns, and may close at any time. Its number may then come to mean something else.
struct ForeignSocket {
  int number;
  ino_t inode;

  static std::vector<ForeignSocket> all();

  [[nodiscard]] bool is_open() const;
  // A descriptor that is sure to be this socket, or an invalid one. It keeps the socket open, so drop it soon.
  [[nodiscard]] Descriptor borrow() const;
};

}  // namespace logdisk

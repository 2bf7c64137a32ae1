// A device of the kernel's nbd driver, set up through netlink. It stays connected when this program ends.
//
// The device has one socket and no request timeout. With more sockets or a timeout, the driver would resend a request
// by itself while the first copy could still arrive.
#pragma once

#include <chrono>
#include <cstdint>
#include <future>
#include <string>
#include <string_view>

#include "client/connection.h"
#include "engine/base/descriptor.h"

namespace logdisk::client {

class NbdDevice {
 public:
  // Takes a free device. If `resumable`, requests wait while it has no live socket; otherwise they fail.
  NbdDevice(int socket, const Export& offer, uint64_t sector_bytes, bool resumable);

  [[nodiscard]] std::string path() const;
  // The path of one of the device's files in /sys.
  [[nodiscard]] std::string attribute(std::string_view name) const;
  // False once another program has disconnected it.
  [[nodiscard]] bool is_ours() const;

  // Takes the socket away from the driver. Shut it down first.
  void park();
  // Gives the parked driver a socket, on which it resends what was not answered.
  void resume(int socket);
  // Returns at once, because the driver may first wait for the requests in flight.
  void grow(uint64_t bytes);
  // A request in flight on a lost socket is resent only once it is this old. One that is as old on a live socket is
  // reported in the kernel's log.
  void set_resend_age(std::chrono::milliseconds age) const;
  // Makes all I/O fail for good. The device's name stays taken while this object lives. Shut the socket down first.
  void fail();

  // For when nobody will offer another socket: I/O goes on, but fails once the present one is lost or stalls.
  static void stand_alone(std::string_view path);
  // Whether it or a partition is mounted, in any namespace, or is otherwise claimed.
  static bool is_claimed(const std::string& path);
  // Frees the device at `path`, as soon as nothing has it open.
  static void disconnect(std::string_view path);

 private:
  void offer_socket(int socket) const;
  [[nodiscard]] bool holds_stand_in() const;

  uint32_t index_ = 0;
  uint64_t bytes_;
  std::string owner_;
  Descriptor stand_in_watch_;
  Descriptor reservation_;
  std::future<void> growth_;
};

}  // namespace logdisk::client

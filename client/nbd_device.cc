#include "client/nbd_device.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/nbd-netlink.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>
#include <sys/epoll.h>
#include <sys/socket.h>

#include <algorithm>
#include <cerrno>
#include <charconv>
#include <climits>
#include <fstream>
#include <memory>
#include <new>
#include <system_error>
#include <thread>
#include <utility>

#include "engine/base/error.h"

namespace logdisk::client {
namespace {

constexpr std::string_view kDevicePrefix = "/dev/nbd";
// The driver multiplies this by its clock's rate, and keeps it in a long.
constexpr uint64_t kEndlessSeconds = std::min<uint64_t>(LONG_MAX / 1000, INT_MAX);
constexpr std::chrono::seconds kDriversResendAge{30};
constexpr std::chrono::milliseconds kOfferInterval{10};
constexpr int kMostOffers = 6000;

class DriverCommand {
 public:
  explicit DriverCommand(uint8_t command) {
    if (!socket_ || !message_) throw std::bad_alloc();
    check(genl_connect(socket_.get()));
    const int family = check(genl_ctrl_resolve(socket_.get(), NBD_GENL_FAMILY_NAME));
    genlmsg_put(message_.get(), NL_AUTO_PORT, NL_AUTO_SEQ, family, 0, 0, command, NBD_GENL_VERSION);
  }
  DriverCommand(uint8_t command, uint32_t index) : DriverCommand(command) {
    check(nla_put_u32(message_.get(), NBD_ATTR_INDEX, index));
  }

  DriverCommand& with(int attribute, uint64_t value) {
    check(nla_put_u64(message_.get(), attribute, value));
    return *this;
  }

  DriverCommand& with_socket(int socket) {
    nlattr* list = nla_nest_start(message_.get(), NBD_ATTR_SOCKETS);
    nlattr* item = nla_nest_start(message_.get(), NBD_SOCK_ITEM);
    check(nla_put_u32(message_.get(), NBD_SOCK_FD, socket));
    nla_nest_end(message_.get(), item);
    nla_nest_end(message_.get(), list);
    return *this;
  }

  // Returns the device's index if the driver replies with one.
  uint32_t send() {
    uint32_t index = 0;
    nl_socket_modify_cb(socket_.get(), NL_CB_VALID, NL_CB_CUSTOM, read_index, &index);
    check(nl_send_auto(socket_.get(), message_.get()));
    check(nl_recvmsgs_default(socket_.get()));
    return index;
  }

 private:
  static int check(int result) {
    if (result < 0) throw Error(EIO, "the nbd driver did not take a command: {}", nl_geterror(result));
    return result;
  }

  static int read_index(nl_msg* reply, void* index) {
    if (nlattr* found = nlmsg_find_attr(nlmsg_hdr(reply), GENL_HDRLEN, NBD_ATTR_INDEX)) {
      *static_cast<uint32_t*>(index) = nla_get_u32(found);
    }
    return NL_OK;
  }

  std::unique_ptr<nl_sock, decltype(&nl_socket_free)> socket_{nl_socket_alloc(), nl_socket_free};
  std::unique_ptr<nl_msg, decltype(&nlmsg_free)> message_{nlmsg_alloc(), nlmsg_free};
};

uint32_t index_of(std::string_view path) {
  uint32_t index = 0;
  if (!path.starts_with(kDevicePrefix) ||
      std::from_chars(path.begin() + kDevicePrefix.size(), path.end(), index).ec != std::errc{}) {
    throw Error(EINVAL, "'{}' is not a device of the nbd driver", path);
  }
  return index;
}

std::string first_word(const std::string& path) {
  std::string word;
  std::ifstream(path) >> word;
  return word;
}

// A failure, as where /sys is read-only, only makes resuming slower.
void write_resend_age(uint32_t index, std::chrono::milliseconds age) {
  std::ofstream(fmt::format("/sys/block/nbd{}/queue/io_timeout", index)) << age.count();
}

// The driver ignores a new socket until it has noticed the end of the last, and reports success all the same.
template <class Offer>
void repeat_until_taken(Offer offer) {
  for (int count = 0; count < kMostOffers; ++count) {
    // The pause also lets the driver's receiver finish with the last socket.
    std::this_thread::sleep_for(kOfferInterval);
    if (offer()) return;
  }
  throw Error(EIO, "the nbd driver did not take a new connection");
}

}  // namespace

NbdDevice::NbdDevice(int socket, const Export& offer, uint64_t sector_bytes, bool resumable)
    : bytes_(offer.bytes), stand_in_watch_(epoll_create1(EPOLL_CLOEXEC)) {
  if (!stand_in_watch_) throw system_error(errno, "epoll_create1");
  // Given no index, the kernel picks a free device, which cannot race with another client.
  index_ = DriverCommand(NBD_CMD_CONNECT)
               .with(NBD_ATTR_SIZE_BYTES, offer.bytes)
               .with(NBD_ATTR_BLOCK_SIZE_BYTES, sector_bytes)
               .with(NBD_ATTR_SERVER_FLAGS, offer.flags)
               .with(NBD_ATTR_TIMEOUT, 0)
               .with(NBD_ATTR_DEAD_CONN_TIMEOUT, resumable ? kEndlessSeconds : 0)
               .with_socket(socket)
               .send();
  owner_ = first_word(attribute("pid"));
}

std::string NbdDevice::path() const { return fmt::format("{}{}", kDevicePrefix, index_); }

std::string NbdDevice::attribute(std::string_view name) const {
  return fmt::format("/sys/block/nbd{}/{}", index_, name);
}

bool NbdDevice::is_ours() const { return first_word(attribute("pid")) == owner_; }

void NbdDevice::offer_socket(int socket) const {
  if (!is_ours()) throw Error(ENODEV, "another program disconnected {}", path());
  DriverCommand(NBD_CMD_RECONFIGURE, index_).with_socket(socket).send();
}

// epoll reports a socket that has hung up for as long as anybody has it open, and only the driver can.
bool NbdDevice::holds_stand_in() const {
  epoll_event event{};
  return epoll_wait(stand_in_watch_.get(), &event, 1, 0) == 1;
}

// The driver gets a dead socket as a stand-in. That makes it close the lost one, and queue the requests that were in
// flight again, where they wait without filling the kernel's log.
void NbdDevice::park() {
  repeat_until_taken([this] {
    {
      const Descriptor stand_in(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
      epoll_event event{};
      if (!stand_in || epoll_ctl(stand_in_watch_.get(), EPOLL_CTL_ADD, stand_in.get(), &event) != 0) {
        throw system_error(errno, "cannot make a socket");
      }
      offer_socket(stand_in.get());
    }
    return holds_stand_in();
  });
}

void NbdDevice::resume(int socket) {
  repeat_until_taken([this, socket] {
    offer_socket(socket);
    return !holds_stand_in();
  });
}

void NbdDevice::grow(uint64_t bytes) {
  if (bytes <= bytes_) return;
  bytes_ = bytes;
  growth_ = std::async(std::launch::async, [this, bytes, earlier = std::move(growth_)] {
    if (earlier.valid()) earlier.wait();
    if (is_ours()) DriverCommand(NBD_CMD_RECONFIGURE, index_).with(NBD_ATTR_SIZE_BYTES, bytes).send();
  });
}

void NbdDevice::set_resend_age(std::chrono::milliseconds age) const { write_resend_age(index_, age); }

bool NbdDevice::is_claimed(const std::string& path) {
  return !Descriptor(open(path.c_str(), O_RDONLY | O_EXCL | O_CLOEXEC)) && errno == EBUSY;
}

void NbdDevice::stand_alone(std::string_view path) {
  DriverCommand(NBD_CMD_RECONFIGURE, index_of(path))
      .with(NBD_ATTR_TIMEOUT, kDriversResendAge.count())
      .with(NBD_ATTR_DEAD_CONN_TIMEOUT, 0)
      .send();
}

void NbdDevice::fail() {
  if (!is_ours()) return;
  // Opening can wait for another program's I/O, which only the disconnection ends.
  auto opening = std::async(std::launch::async, [this] { return open(path().c_str(), O_RDONLY | O_CLOEXEC); });
  opening.wait_for(std::chrono::seconds(1));
  disconnect(path());
  reservation_ = Descriptor(opening.get());
}

void NbdDevice::disconnect(std::string_view path) {
  const uint32_t index = index_of(path);
  write_resend_age(index, kDriversResendAge);
  DriverCommand(NBD_CMD_DISCONNECT, index).send();
}

}  // namespace logdisk::client

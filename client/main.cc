// logdisk-link: the client commands' connection to the server. client-scripts/lib/link.sh runs it, and ends it with
// SIGKILL. It is not for people, so its arguments can change with any release.
//
//   drive       connect a device of the nbd driver, and keep it connected
//   file        offer the disk, or a part of it, as a FUSE file, and keep it connected
//   relay       offer the disk on a local socket, and keep it connected
//   release     give up the claim on the disk
//   why         print the server's reason for refusing an export
//   is-time     fail unless the server would take a text after VOLUME@ for a time, and not for a snapshot's name
//   unclaimed   fail if a device is mounted anywhere
//   stand-alone make a device stop waiting for reconnections
//   disconnect  free a device
#include <fcntl.h>
#include <fmt/core.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <syslog.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <csignal>
#include <cstddef>
#include <cstdint>
#include <cstdio>
#include <exception>
#include <fstream>
#include <functional>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <thread>

#include "client/direct.h"
#include "client/front.h"
#include "client/fuse_front.h"
#include "client/nbd_device.h"
#include "client/nbd_front.h"
#include "client/patience.h"
#include "client/record.h"
#include "client/relay.h"
#include "client/upstream.h"
#include "engine/base/clock.h"
#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/base/timestamps.h"

namespace logdisk::client {
namespace {

// The KEY=VALUE arguments. A missing one is empty.
class Arguments {
 public:
  explicit Arguments(std::span<char*> words) {
    for (const std::string_view word : words) {
      const size_t equals = word.find('=');
      if (equals == std::string_view::npos) throw Error(EINVAL, "'{}' is not KEY=VALUE", word);
      values_[std::string(word.substr(0, equals))] = word.substr(equals + 1);
    }
  }

  [[nodiscard]] std::string text(const std::string& key) const { return values_.contains(key) ? values_.at(key) : ""; }

  [[nodiscard]] std::optional<uint64_t> number(const std::string& key) const {
    if (text(key).empty()) return {};
    return std::stoull(text(key));
  }

  [[nodiscard]] Target target() const {
    return {text("uri"), text("name"), !text("resumable").empty(), text("verb"), text("identity")};
  }

  [[nodiscard]] std::optional<Duration> patience() const {
    if (text("patience-ms").empty()) return {};
    return std::chrono::milliseconds(std::stoull(text("patience-ms")));
  }

 private:
  std::map<std::string, std::string> values_;
};

// Freeing memory can need this program, so it must not wait for that, nor be killed for it. Each step needs privileges,
// and without them there is no block device to deadlock.
void join_the_io_path() {
  prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
  mlockall(MCL_CURRENT | MCL_ONFAULT);
  std::ofstream("/proc/self/oom_score_adj") << -1000;
}

// A disk from its first connection until this program is killed.
class Link {
 public:
  explicit Link(const Arguments& arguments)
      : record_(arguments.text("record"), arguments.text("label")),
        patience_(arguments.patience(), Descriptor(open(record_.path("hurry").c_str(), O_RDONLY | O_CLOEXEC))),
        upstream_(arguments.target(), patience_, record_) {}

  [[noreturn]] void relay() {
    NbdFront front(record_.path("socket"), upstream_.offer());
    record_.remember("ready", record_.path("socket"));
    serve(front, [] {});
  }

  [[noreturn]] void file(const std::string& folder, uint64_t start, std::optional<uint64_t> bytes) {
    FuseFront front(folder, {bytes.value_or(upstream_.offer().bytes), upstream_.offer().flags}, start);
    record_.remember("ready", folder + "/disk");
    serve(front, [] {});
  }

  [[noreturn]] void drive(uint64_t sector_bytes) {
    if (upstream_.connection().is_encrypted()) drive_through_relay(sector_bytes);
    NbdDevice device(upstream_.connection().socket(), upstream_.offer(), sector_bytes, upstream_.is_resumable());
    record_.remember("ready", device.path());
    // A shutdown ends this program before it unmounts, and must not then wait for a server for ever.
    Patience::catch_sigterm();
    until_failure([&] {
      keep_connected(device, upstream_, patience_);
      // Closing the connection in the usual way would reset it for the driver too.
      _exit(EXIT_SUCCESS);
    });
    device.fail();
    while (!Patience::is_ending()) std::this_thread::sleep_for(Patience::kTick);
    _exit(EXIT_SUCCESS);
  }

 private:
  // The driver does not speak TLS.
  [[noreturn]] void drive_through_relay(uint64_t sector_bytes) {
    std::array<int, 2> ends{};
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) throw system_error(errno, "socketpair");
    NbdFront front{Descriptor(ends[0])};
    NbdDevice device(Descriptor(ends[1]).get(), upstream_.offer(), sector_bytes, false);
    record_.remember("ready", device.path());
    serve(front, [&] { device.grow(upstream_.offer().bytes); });
  }

  [[noreturn]] void serve(Front& front, const std::function<void()>& after_reconnection) {
    Relay relay(front);
    until_failure([&] { relay.serve(upstream_, patience_, after_reconnection); });
    relay.fail();
  }

  void until_failure(const std::function<void()>& work) {
    try {
      work();
    } catch (const std::exception& error) {
      upstream_.connection().abandon();
      record_.report_failure(error.what());
    }
  }

  Record record_;
  Patience patience_;
  Upstream upstream_;
};

void release(const Arguments& arguments) {
  Patience patience(arguments.patience());
  try {
    nbd_aio_disconnect(connect_patiently(arguments.target(), patience).handle(), 0);
  } catch (const Error& error) {
    // A refusal means that the claim has already ended.
    if (error.code() != EACCES) throw;
  }
}

void run(std::string_view action, const Arguments& arguments) {
  if (action == "drive" || action == "file" || action == "relay") {
    join_the_io_path();
    Link link(arguments);
    if (action == "relay") link.relay();
    if (action == "file")
      link.file(arguments.text("folder"), arguments.number("start").value_or(0), arguments.number("bytes"));
    link.drive(std::stoull(arguments.text("sector-bytes")));
  } else if (action == "release") {
    release(arguments);
  } else if (action == "why") {
    Patience patience(arguments.patience());
    fmt::print("{}", printable(ask_why(arguments.target(), patience).value_or("")));
  } else if (action == "is-time") {
    if (!looks_like_time(arguments.text("text"))) _exit(EXIT_FAILURE);
  } else if (action == "unclaimed") {
    if (NbdDevice::is_claimed(arguments.text("device"))) _exit(EXIT_FAILURE);
  } else if (action == "stand-alone") {
    NbdDevice::stand_alone(arguments.text("device"));
  } else if (action == "disconnect") {
    NbdDevice::disconnect(arguments.text("device"));
  } else {
    throw Error(EINVAL, "this program is a part of logdisk-attach and logdisk-mount; run those");
  }
}

}  // namespace
}  // namespace logdisk::client

int main(int count, char** words) {
  using namespace logdisk::client;
  signal(SIGPIPE, SIG_IGN);
  openlog("logdisk-link", LOG_PID, LOG_DAEMON);
  try {
    run(count > 1 ? words[1] : "", Arguments(std::span(words, count).subspan(std::min(count, 2))));
    return EXIT_SUCCESS;
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", printable(error.what()).c_str());
    return EXIT_FAILURE;
  }
}

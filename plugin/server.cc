#include "plugin/server.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <nbdkit-plugin.h>
#include <sys/prctl.h>

#include <cerrno>
#include <charconv>
#include <cstdint>
#include <exception>
#include <filesystem>
#include <fstream>
#include <memory>
#include <string>
#include <string_view>
#include <system_error>
#include <thread>
#include <utility>

#include "disk/image.h"
#include "disk/peer.h"
#include "engine/base/at_exit.h"
#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/mutex.h"
#include "engine/base/retry.h"
#include "engine/base/types.h"
#include "engine/base/units.h"
#include "engine/store/location.h"
#include "plugin/nbdkit_options.h"
#include "plugin/peer.h"
#include "plugin/thread_memory.h"

namespace logdisk {
namespace {

// What a disk takes besides its cache; see "Memory" in docs/design.md.
constexpr uint64_t kBufferBytes = 80 * kMiB;
constexpr uint64_t kLogDeviceBufferBytes = 16 * kMiB;
constexpr uint64_t kReplicaBufferBytes = 160 * kMiB;

uint64_t parse_max_clients(std::string_view text) {
  uint64_t count = 0;
  const auto [end, problem] = std::from_chars(text.begin(), text.end(), count);
  if (problem != std::errc() || end != text.end() || count == 0)
    throw Error(EINVAL, "max-clients={} is not a number of clients; give 1 or more", text);
  return count;
}

bool parse_switch(std::string_view key, const char* value) {
  const int answer = nbdkit_parse_bool(value);
  if (answer < 0) throw Error(EINVAL, "{}={} is unclear; say true or false", key, value);
  return answer != 0;
}

}  // namespace

void Server::configure(std::string_view key, const char* value) {
  if (key == "file") {
    if (!image_.empty()) throw Error(EINVAL, "'{}' would be a second image; serve each with its own nbdkit", value);
    // Make the path absolute, since nbdkit changes its working folder when it becomes a daemon.
    image_ = is_rbd(value) || *value == '\0' ? value : std::filesystem::absolute(value).string();
  } else if (key == "size") {
    size_bytes_ = parse_size(value);
  } else if (key == "allow") {
    allowed_.add(value);
  } else if (key == "parallel") {
    thread_model_.set(value);
  } else if (key == "takeover") {
    takeover_ = parse_switch(key, value);
  } else if (key == "accept-loss") {
    settings_.accept_loss = parse_switch(key, value);
  } else if (key == "ready-message") {
    ready_message_ = fmt::format("{}\n", value);
    // Keep a copy of standard output, which nbdkit is about to redirect.
    ready_output_ = Descriptor(fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1));
  } else if (key == "stop-timeout") {
    stop_times_.timeout = parse_duration(value);
  } else if (key == "stop-deadline") {
    stop_times_.deadline = parse_duration(value);
  } else if (key == "peer-timeout") {
    peer_timeout_ = parse_duration(value);
  } else if (key == "max-clients") {
    max_clients_ = parse_max_clients(value);
  } else if (!settings_.set(key, value)) {
    throw Error(EINVAL, "'{}' is not a parameter; see nbdkit-logdisk-plugin(1)", key);
  }
}

void Server::finish_configuring() const {
  if (image_.empty()) throw Error(EINVAL, "no image was given; run `nbdkit logdisk IMAGE`");
  if (settings_.log_bytes && settings_.log_device.empty()) {
    throw Error(EINVAL, "log-size= has no effect by itself; give log-device= too");
  }
  settings_.replica.validate();
}

void Server::get_ready() {
  settings_.read_only = nbdkit_is_read_only();
  for (const char* filter : {"cache", "cow"}) {
    if (nbdkit_has_filter(filter)) settings_.holding_filter = filter;
  }
  settings_.replica.takeover = takeover_;
  settings_.parallel = thread_model_.is_parallel();
  thread_model_.warn_if_unsafe();
  // A filter may change the requests, and call the plugin from other threads.
  may_peek_ = !thread_model_.is_parallel() && !nbdkit_option("--filter");
  // Without PR_SET_IO_FLUSHER, mounting the disk on this machine can deadlock memory reclaim. Threads inherit the flag.
  if (prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) != 0) log(LogLevel::kDebug, system_error(errno, "PR_SET_IO_FLUSHER").what());
  Admission::spare_address_space();
  thread_memory::prepare();
  stopper_.emplace(log_, stop_times_).run_before_fork([this] {
    open();
    if (!is_rbd(image_)) return;
    // Ceph's client threads would not survive the fork, so close the image. start() opens it again.
    control_.reset();
    disk_.reset();
  });
}

void Server::start() {
  // Look before an rbd: image is opened, since Ceph may listen on a socket of its own.
  listeners_.emplace([this](int descriptor) { return control_ && control_->listens_on(descriptor); });
  sockets_.emplace(*listeners_, peer_timeout_);
  log_.start(ClientSockets::explains);
  sockets_->start();
  stopper_->watch([this] {
    listeners_->stop_accepting();
    sockets_->hang_up_all();
  });
  if (!disk_) open();
  disk_->start();
  control_->start(*disk_, listeners_->place());
  stopper_->serve([this] { return connecting_ > 0 || disk_->busy(); }, [this] { return close(); });
  const uint64_t buffer_bytes = kBufferBytes + (settings_.log_device.empty() ? 0 : kLogDeviceBufferBytes) +
                                (settings_.replica.is_set() ? kReplicaBufferBytes : 0);
  admission_.emplace(max_clients_, settings_.cache_bytes + buffer_bytes, thread_model_.workers_per_client());
  if (const Descriptor output = std::move(ready_output_);
      output && write(output.get(), ready_message_.data(), ready_message_.size()) < 0) {
    log(LogLevel::kWarning, system_error(errno, "cannot print the ready message").what());
  }
}

void Server::admit() {
  allowed_.require_peer();
  try {
    admission_->admit();
  } catch (const Error&) {
    sockets_->pass_over();
    throw;
  }
  sockets_->admit();
}

std::unique_ptr<Connection> Server::connect(std::string_view name, bool read_only) {
  ++connecting_;
  const AtExit done([this] { --connecting_; });
  Peer peer = describe_peer();
  ClientSockets::introduce(peer, may_peek_ && nbdkit_is_tls() == 0);
  sockets_->set_handshaking(false);
  try {
    return std::make_unique<Connection>(*disk_, name, read_only, std::move(peer));
  } catch (const std::exception&) {
    sockets_->set_handshaking(true);
    throw;
  }
}

void Server::disconnect(std::unique_ptr<Connection> connection) {
  connection.reset();
  // A client may only have asked about the export, and then goes on with its handshake.
  sockets_->set_handshaking(true);
}

void Server::stop() {
  if (stopper_) stopper_->finish();
}

void Server::open() {
  LockedImage image = open_or_create();
  // Listen before recovering, so that commands wait on the socket rather than find a locked image with no server.
  auto control = std::make_unique<ControlServer>(image_);
  disk_ = std::make_unique<Disk>(std::move(image), settings_);
  control_ = std::move(control);
  const uint64_t present = disk_->sizes().disk_bytes;
  if (size_bytes_ && divide_up(*size_bytes_, kBlockBytes) != divide_up(present, kBlockBytes)) {
    log(LogLevel::kWarning,
        fmt::format("size= is ignored, since the image exists and has {}; `logdisk resize` grows it",
                    format_size(present)));
  }
}

LockedImage Server::open_or_create() {
  // For a file, there may only be a replica to take over.
  const bool takeover = takeover_ && (is_rbd(image_) || !settings_.replica.is_set());
  const OpenOptions options{Access::kWriteIfAllowed, takeover};
  try {
    return retry_while_busy([&] { return LockedImage(image_, options); });
  } catch (const Error& error) {
    if (error.code() != ENOENT || !size_bytes_) throw;
  }
  create_image(image_, {size_bytes_}, false);
  return {image_, options};
}

std::string Server::close() {
  control_->stop();
  disk_->close();
  const StoreCondition condition = disk_->condition();
  if (condition.change.empty() || condition.state == ImageState::kMoved) return disk_->unstored();
  return condition.change.substr(0, condition.change.find("; "));
}

}  // namespace logdisk

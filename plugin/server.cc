#include "plugin/server.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <nbdkit-plugin.h>
#include <sys/prctl.h>

#include <cerrno>
#include <cstdint>
#include <exception>
#include <filesystem>
#include <fstream>
#include <memory>
#include <string>
#include <string_view>
#include <thread>
#include <utility>

#include "disk/image.h"
#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/mutex.h"
#include "engine/base/types.h"
#include "engine/base/units.h"
#include "engine/store/location.h"
#include "plugin/quit_signal.h"

namespace logdisk {
namespace {

// Whether nbdkit's command line has `option`. Any abbreviation counts, as it does for getopt.
bool nbdkit_was_given(std::string_view option) {
  std::ifstream words("/proc/self/cmdline");
  for (std::string word; std::getline(words, word, '\0');) {
    if (word.size() > std::string_view("--").size() && option.starts_with(word)) return true;
  }
  return false;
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
  } else if (key == "takeover") {
    const int answer = nbdkit_parse_bool(value);
    if (answer < 0) throw Error(EINVAL, "takeover={} is unclear; say true or false", value);
    takeover_ = answer != 0;
  } else if (key == "ready-message") {
    ready_message_ = fmt::format("{}\n", value);
    // Keep a copy of standard output, which nbdkit is about to redirect.
    ready_output_ = Descriptor(fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1));
  } else if (key == "stop-timeout") {
    stop_timeout_ = parse_duration(value);
  } else if (!settings_.set(key, value)) {
    throw Error(EINVAL, "'{}' is not a parameter; see nbdkit-logdisk-plugin(1)", key);
  }
}

void Server::finish_configuring() const {
  if (image_.empty()) throw Error(EINVAL, "no image was given; run `nbdkit logdisk IMAGE`");
}

void Server::get_ready() {
  settings_.read_only = nbdkit_was_given("--readonly");
  // Without PR_SET_IO_FLUSHER, mounting the disk on this machine can deadlock memory reclaim. Threads inherit the flag.
  if (prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) != 0) log(LogLevel::kDebug, system_error(errno, "PR_SET_IO_FLUSHER").what());
  open();
  if (!is_rbd(image_)) return;
  // Ceph's client threads would not survive the fork, so close the image. start() opens it again.
  control_.reset();
  disk_.reset();
}

void Server::start() {
  // Debian 12's nbdkit acts on --foreground as if it were --exit-with-parent, so nohup would not keep it alive.
  if (!nbdkit_was_given("--exit-with-parent")) prctl(PR_SET_PDEATHSIG, 0, 0, 0, 0);
  if (!disk_) open();
  disk_->start();
  control_->start(*disk_);
  if (stop_timeout_) {
    quit_signal::watch();
    watchdog_ = std::thread([this] { end_after_timeout(); });
  }
  if (const Descriptor output = std::move(ready_output_);
      output && write(output.get(), ready_message_.data(), ready_message_.size()) < 0) {
    log(LogLevel::kWarning, system_error(errno, "cannot print the ready message").what());
  }
}

void Server::stop() {
  stopped_ = true;
  if (watchdog_.joinable()) {
    quit_signal::raise();
    stopped_bell_.ring();
    watchdog_.join();
  }
  close();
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
  const OpenOptions options{Access::kWriteIfAllowed, takeover_};
  try {
    return retry_while_busy([&] { return LockedImage(image_, options); });
  } catch (const Error& error) {
    if (error.code() != ENOENT || !size_bytes_) throw;
  }
  create_image(image_, {size_bytes_}, false);
  return {image_, options};
}

// On SIGTERM nbdkit waits for idle clients without limit, and a plugin cannot disconnect them.
void Server::end_after_timeout() {
  quit_signal::wait();
  stopped_bell_.nap(*stop_timeout_);
  if (stopped_) return;
  try {
    close();
  } catch (const std::exception& error) {
    log(LogLevel::kError, error.what());
    _exit(EXIT_FAILURE);
  }
  _exit(EXIT_SUCCESS);
}

void Server::close() {
  const MutexLock once(closing_);
  if (control_) control_->stop();
  if (disk_) disk_->close();
}

}  // namespace logdisk

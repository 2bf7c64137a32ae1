#include "plugin/server_log.h"

#include <fmt/core.h>
#include <nbdkit-plugin.h>
#include <poll.h>
#include <syslog.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdio>
#include <functional>
#include <new>
#include <thread>
#include <utility>

#include "plugin/nbdkit_options.h"

namespace logdisk {
namespace {

constexpr auto kFloodPeriod = std::chrono::minutes(1);

// Set while this thread passes a message of logdisk's to nbdkit, so that it is not limited a second time on stderr.
thread_local bool passing_on = false;

void write_to_stderr(std::string_view text) {
  while (!text.empty()) {
    const ssize_t done = write(STDERR_FILENO, text.data(), text.size());
    if (done < 0 && errno == EINTR) continue;
    if (done <= 0) return;
    text.remove_prefix(done);
  }
}

// False for a full pipe that nobody reads.
bool stderr_takes_text() {
  constexpr int kPatienceMilliseconds = 2000;
  pollfd polled{STDERR_FILENO, POLLOUT, 0};
  return poll(&polled, 1, kPatienceMilliseconds) != 0;
}

bool is_debug_line(std::string_view line) { return line.find(": debug: ") < line.find(": error: "); }

}  // namespace

ServerLog::ServerLog() : loaded_in_(getpid()), destination_(destination()) {
  set_log_sink([this](LogLevel level, const std::string& text) {
    // nbdkit has no level between debug and error, and shows debug messages only with -v.
    if (level == LogLevel::kDebug) {
      nbdkit_debug("%s", text.c_str());
    } else if (admit(ours_, text)) {
      error(text);
    }
  });
}

void ServerLog::start(std::function<bool(std::string_view)> is_expected) {
  is_expected_ = std::move(is_expected);
  destination_ = destination();
  take_over_stderr();
  std::thread([this] { summarize_periodically(); }).detach();
}

void ServerLog::notice(std::string_view text) const {
  const std::string line = escape_controls(text);
  if (destination_ == Destination::kStandardError && stderr_takes_text())
    write_to_stderr(fmt::format("logdisk: {}\n", line));
  if (destination_ == Destination::kSyslog) syslog(LOG_DAEMON | LOG_NOTICE, "logdisk: %s", line.c_str());
}

void ServerLog::error(std::string_view text) {
  const std::string line = escape_controls(text);
  passing_on = true;
  nbdkit_error("%s", line.c_str());
  passing_on = false;
}

void ServerLog::summarize() {
  for (FloodLimit* limit : {&ours_, &nbdkits_}) {
    for (const std::string& line : limit->end_period()) notice(line);
  }
}

// Follows nbdkit: without --log, it uses syslog once it has become a daemon.
ServerLog::Destination ServerLog::destination() const {
  const bool is_daemon = getpid() != loaded_in_ && !nbdkit_option("--run");
  const std::string name = nbdkit_option("--log").value_or(is_daemon ? "syslog" : "stderr");
  return name == "syslog" ? Destination::kSyslog : name == "null" ? Destination::kNowhere : Destination::kStandardError;
}

bool ServerLog::admit(FloodLimit& limit, std::string_view text) {
  const bool shown = limit.admit(text);
  logged_.nudge();
  return shown;
}

// nbdkit logs failed handshakes and bad requests by itself, through stdio. glibc lets a program replace that stream.
void ServerLog::take_over_stderr() {
  const auto receive = [](void* self, const char* text, size_t bytes) noexcept {
    try {
      static_cast<ServerLog*>(self)->receive_from_stderr({text, bytes});
    } catch (const std::bad_alloc&) {
      // The line is lost.
    }
    return static_cast<ssize_t>(bytes);
  };
  FILE* stream = fopencookie(this, "w", {.write = receive});
  if (stream != nullptr && setvbuf(stream, nullptr, _IONBF, 0) == 0) stderr = stream;
}

void ServerLog::receive_from_stderr(std::string_view text) {
  unfinished_line_ += text;
  for (size_t end = 0; (end = unfinished_line_.find('\n')) != std::string::npos;) {
    const std::string line = unfinished_line_.substr(0, end);
    unfinished_line_.erase(0, end + 1);
    if (passing_on || is_debug_line(line) || (!is_expected_(line) && admit(nbdkits_, line)))
      write_to_stderr(line + '\n');
  }
}

void ServerLog::summarize_periodically() {
  for (;;) {
    while (ours_.idle() && nbdkits_.idle()) logged_.sleep();
    std::this_thread::sleep_for(kFloodPeriod);
    try {
      summarize();
    } catch (const std::bad_alloc&) {
      // The counts are lost.
    }
  }
}

}  // namespace logdisk

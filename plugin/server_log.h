// The server's log: sends log() to nbdkit, and keeps both logdisk's and nbdkit's messages from flooding it.
#pragma once

#include <sys/types.h>

#include <functional>
#include <string>
#include <string_view>

#include "engine/base/doorbell.h"
#include "engine/base/flood_limit.h"
#include "engine/base/logging.h"

namespace logdisk {

// Must never be destroyed, since any thread may log until the process ends.
class ServerLog {
 public:
  // Becomes the destination of log().
  ServerLog();

  // Call after nbdkit has forked, and before any other thread starts. `is_expected` picks lines of nbdkit's to leave
  // out. It runs on the thread that logs.
  void start(std::function<bool(std::string_view)> is_expected);

  // These two bypass the limits. A notice is no error, which nbdkit cannot express.
  void notice(std::string_view text) const;
  static void error(std::string_view text);
  // Says how many messages were left out.
  void summarize();

 private:
  enum class Destination { kStandardError, kSyslog, kNowhere };

  [[nodiscard]] Destination destination() const;
  bool admit(FloodLimit& limit, std::string_view text);
  void take_over_stderr();
  void receive_from_stderr(std::string_view text);
  void summarize_periodically();

  pid_t loaded_in_;
  Destination destination_;
  // Apart, so that whatever nbdkit and its filters say cannot use up the room for logdisk's kinds of message.
  FloodLimit ours_;
  FloodLimit nbdkits_;
  std::string unfinished_line_;  // The lock of the stderr stream guards this.
  std::function<bool(std::string_view)> is_expected_;
  Doorbell logged_;
};

}  // namespace logdisk

// The signals that stop the server. nbdkit's handlers would tell a plugin nothing until all clients have left, so these
// signals are blocked in every thread, and one thread reads them.
#pragma once

#include <sys/types.h>

#include <optional>
#include <string>

#include "engine/base/descriptor.h"

namespace logdisk {

// Call when the plugin is loaded. Keeps the server alive when its parent ends, unless --exit-with-parent was given.
void outlive_parent();

class StopSignals {
 public:
  struct Signal {
    int number;
    std::string cause;  // Like "SIGTERM from process 1 (systemd)".
  };

  // Blocks the signals. Call it before any thread starts, and before nbdkit installs its handlers.
  StopSignals();

  // nbdkit is about to fork, perhaps. The parent of that fork is not the server, and gets its signals back.
  static void expect_fork();
  static void fork_is_over();

  // Returns nothing if interrupt() came first.
  std::optional<Signal> wait();
  // Ends the present or the next wait().
  void interrupt();

  // Ends the process as the signal would have without a handler.
  [[noreturn]] static void die_of(int number);

 private:
  [[nodiscard]] std::string describe(int number, int code, pid_t sender) const;

  pid_t parent_;
  Descriptor signals_;
  Descriptor interruption_;
};

}  // namespace logdisk

// Decides how long to wait for the server. Every wait of this program goes through Patience::wait().
#pragma once

#include <poll.h>

#include <chrono>
#include <functional>
#include <optional>
#include <span>
#include <string>

#include "engine/base/clock.h"
#include "engine/base/descriptor.h"

namespace logdisk::client {

using Instant = std::chrono::steady_clock::time_point;

inline Instant now() { return std::chrono::steady_clock::now(); }

class Patience {
 public:
  static constexpr std::chrono::milliseconds kTick{250};

  // Without `limit`, waits are endless, except while a client command has locked the file `hurry` to say that somebody
  // is waiting for that command.
  explicit Patience(std::optional<Duration> limit, Descriptor hurry = {});

  // From now on SIGTERM does not end the program, but sets is_ending(). Patience then runs out within a moment.
  static void catch_sigterm();
  [[nodiscard]] static bool is_ending();

  // The server has answered a request, or owes no answer.
  void renew();
  // Why the last attempt to connect failed; empty once one has succeeded.
  void set_absence(std::string cause);
  // Work to do before each poll. It may be empty.
  void set_chore(std::function<void()> chore);

  [[nodiscard]] Duration waited() const { return now() - since_; }
  [[nodiscard]] bool is_limited() const { return limit_ || is_hurried(); }
  [[nodiscard]] bool is_short() const { return (limit_ && *limit_ <= std::chrono::minutes(5)) || is_hurried(); }

  // Polls once. Throws instead if patience has run out.
  void wait(std::span<pollfd> sockets, std::chrono::milliseconds longest = kTick);

 private:
  [[nodiscard]] bool is_hurried() const;
  [[nodiscard]] bool has_run_out();

  std::optional<Duration> limit_;
  Descriptor hurry_;
  Instant since_ = now();
  std::optional<Instant> hurried_since_;
  std::string absence_;
  Instant absent_since_;
  std::function<void()> chore_;
};

}  // namespace logdisk::client

// The one way errors are reported: an exception with an errno value and a message for the user.
#pragma once

#include <fmt/core.h>

#include <cerrno>
#include <exception>
#include <new>
#include <stdexcept>
#include <string_view>
#include <system_error>
#include <utility>

namespace logdisk {

class Error : public std::runtime_error {
 public:
  template <class... Args>
  Error(int code, fmt::format_string<Args...> format, Args&&... args)
      : std::runtime_error(fmt::format(format, std::forward<Args>(args)...)), code_(code) {}

  [[nodiscard]] int code() const { return code_; }
  // The message without the remedy, which follows the first semicolon.
  [[nodiscard]] std::string_view cause() const {
    const std::string_view message = what();
    return message.substr(0, message.find("; "));
  }

 private:
  int code_;
};

inline int code_of(const std::exception& error) {
  if (const auto* ours = dynamic_cast<const Error*>(&error)) return ours->code();
  return dynamic_cast<const std::bad_alloc*>(&error) != nullptr ? ENOMEM : EIO;
}

// Runs `step`, and returns false if it throws Error.
template <class Step>
bool succeeds(Step step) {
  try {
    step();
    return true;
  } catch (const Error&) {
    return false;
  }
}

inline Error system_error(int code, std::string_view action) {
  return {code, "{}: {}", action, std::generic_category().message(code)};
}

// The error for corrupt metadata, as opposed to corrupt client data or a failing device.
inline Error damaged(std::string_view what) {
  return {EUCLEAN, "the image is damaged: {}; stop any server, copy the image, then run `logdisk check --repair`",
          what};
}

// The error for metadata that cannot be read on opening, although the device answers: a passing fault or a bad sector.
inline Error unreadable(std::string_view cause) {
  return {EUCLEAN, "{}; try again, and if that lasts, copy the image and run `logdisk check --repair`", cause};
}

}  // namespace logdisk

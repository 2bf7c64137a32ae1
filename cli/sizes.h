// Sizes as users give them, and are told of them.
#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <functional>
#include <string>

#include "control/json.h"
#include "engine/base/logging.h"
#include "engine/base/units.h"

namespace logdisk {

// `size` may be `+` and an amount to add to what `present` returns.
inline uint64_t grown_bytes(const std::string& size, const std::function<Json()>& present) {
  return size.starts_with('+') ? parse_size(size.substr(1)) + present().get<uint64_t>() : parse_size(size);
}

// Only a multiple of 512 can be the size of a disk that is to be imported.
inline void mention_rounding(uint64_t asked, uint64_t given) {
  if (asked == given || asked % 512 != 0 || asked == 0) return;
  log(LogLevel::kWarning, fmt::format("the size was rounded up to {} bytes; to import a disk, give --exact, so that a "
                                      "partition table's second header stays at the end",
                                      given));
}

inline void mention_reconnecting() {
  fmt::print("clients see the new size once they reconnect, which the client commands do by themselves\n");
}

}  // namespace logdisk

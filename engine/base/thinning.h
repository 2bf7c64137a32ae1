// Which automatic points to drop with age. History and a replica follow the same rule.
#pragma once

#include <chrono>
#include <optional>

#include "engine/base/clock.h"

namespace logdisk {

// `before` and `after` are the times of the nearest older point that stays, and of the next newer one.
inline bool is_outdated(std::optional<WallTime> before, WallTime after, WallTime now, Duration span) {
  constexpr int kAgePerGap = 16;
  // A point stands for all times until the next point, so it expires only when the next one is older than the span.
  const bool expired = now - after >= std::chrono::ceil<std::chrono::milliseconds>(span);
  return expired || (before && (after - *before) * kAgePerGap <= now - after);
}

}  // namespace logdisk

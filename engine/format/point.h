// A point in memory: a named snapshot or an automatic recovery point. PointItem is its form on the store.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <string>

#include "engine/base/clock.h"
#include "engine/base/types.h"
#include "engine/format/format.h"

namespace logdisk {

inline constexpr size_t kMaxPoints = 8192;
// The year 9999, so that arithmetic on times cannot overflow.
inline constexpr WallTime kLatestTime{std::chrono::milliseconds(253'402'300'799'000)};

struct Point {
  Epoch epoch;  // The epoch that the point ends.
  WallTime time;
  DiskSize disk_size{};
  std::string name;  // Empty for a recovery point, which may be dropped to make room.
};

}  // namespace logdisk

// A point in memory: a named snapshot or an automatic recovery point. PointItem is its form on the store.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>

#include "engine/base/clock.h"
#include "engine/base/padded_text.h"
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
  std::string name;                // Empty for a recovery point, which may be dropped to make room.
  std::optional<uint64_t> blocks;  // How many have data in the store, if that is known.

  static Point of(const PointItem& item) {
    return {item.epoch, WallTime(std::chrono::milliseconds(item.unix_milliseconds)), item.disk_size, text_of(item.name),
            item.blocks_plus_one > 0 ? std::optional<uint64_t>(item.blocks_plus_one - 1) : std::nullopt};
  }

  [[nodiscard]] PointItem item() const {
    PointItem made{epoch,
                   blocks && *blocks < UINT32_MAX ? static_cast<uint32_t>(*blocks + 1) : 0,
                   time.time_since_epoch().count(),
                   disk_size,
                   {}};
    set_text(made.name, name);
    return made;
  }
};

}  // namespace logdisk

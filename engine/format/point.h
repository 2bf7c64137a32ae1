// A point in memory: a named snapshot, an automatic recovery point or a pin. PointItem is its form on the store.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "engine/base/clock.h"
#include "engine/base/padded_text.h"
#include "engine/base/types.h"
#include "engine/format/format.h"

namespace logdisk {

inline constexpr size_t kMaxPoints = 8192;
// The year 9999, so that arithmetic on times cannot overflow.
inline constexpr WallTime kLatestTime{std::chrono::milliseconds(253'402'300'799'000)};

// No snapshot can have this name.
inline constexpr std::string_view kPinName = "@";

struct Point {
  Epoch epoch;  // The epoch that the point ends.
  WallTime time;
  DiskSize disk_size{};
  std::string name;                // Empty for a recovery point, which may be dropped to make room.
  std::optional<uint64_t> blocks;  // How many have data in the store, if that is known.
  bool is_pin = false;             // It has no name, is hidden from users, and lasts while a replica is sent its view.

  static Point of(const PointItem& item) {
    const std::string name = text_of(item.name);
    return {item.epoch,
            WallTime(std::chrono::milliseconds(item.unix_milliseconds)),
            item.disk_size,
            name == kPinName ? "" : name,
            item.blocks_plus_one > 0 ? std::optional<uint64_t>(item.blocks_plus_one - 1) : std::nullopt,
            name == kPinName};
  }

  [[nodiscard]] bool is_history() const { return name.empty() && !is_pin; }

  [[nodiscard]] PointItem item() const {
    PointItem made{epoch,
                   blocks && *blocks < UINT32_MAX ? static_cast<uint32_t>(*blocks + 1) : 0,
                   time.time_since_epoch().count(),
                   disk_size,
                   {}};
    set_text(made.name, is_pin ? kPinName : name);
    return made;
  }
};

}  // namespace logdisk

// This process's time zone, as TZ or /etc/localtime gives it.
#pragma once

#include <chrono>
#include <string>
#include <vector>

#include "engine/base/clock.h"

namespace logdisk {

// What a clock on the wall shows, in no particular zone.
using LocalTime = std::chrono::local_time<std::chrono::milliseconds>;

struct ZoneRule {
  std::chrono::seconds offset;  // East of UTC.
  std::string abbreviation;

  [[nodiscard]] WallTime instant_of(LocalTime time) const { return WallTime(time.time_since_epoch() - offset); }
  [[nodiscard]] LocalTime reading_at(WallTime time) const { return LocalTime(time.time_since_epoch() + offset); }
  friend bool operator==(const ZoneRule&, const ZoneRule&) = default;
};

ZoneRule zone_rule_at(WallTime time);

// The rules in force around a local time, in order: one, or two if the clocks change within a day of it.
std::vector<ZoneRule> zone_rules_near(LocalTime time);

// Such as "2026-01-31T10:30:00+01:00", with milliseconds only if there are any.
std::string format_local_time(LocalTime time, const ZoneRule& rule);

}  // namespace logdisk

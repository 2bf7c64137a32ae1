#include "engine/base/time_zone.h"

#include <fmt/core.h>

#include <chrono>
#include <ctime>
#include <string>
#include <vector>

#include "engine/base/clock.h"
#include "engine/base/timestamps.h"

namespace logdisk {

ZoneRule zone_rule_at(WallTime time) {
  const std::time_t since_1970 = std::chrono::floor<std::chrono::seconds>(time).time_since_epoch().count();
  std::tm fields{};
  tzset();
  if (localtime_r(&since_1970, &fields) == nullptr) return {{}, "UTC"};
  return {std::chrono::seconds(fields.tm_gmtoff), fields.tm_zone};
}

std::vector<ZoneRule> zone_rules_near(LocalTime time) {
  const WallTime middle(time.time_since_epoch());
  std::vector<ZoneRule> rules{zone_rule_at(middle - std::chrono::days(1)), zone_rule_at(middle + std::chrono::days(1))};
  if (rules.front() == rules.back()) rules.pop_back();
  return rules;
}

std::string format_local_time(LocalTime time, const ZoneRule& rule) {
  std::string text = format_time(WallTime(time.time_since_epoch()));
  text.erase(text.ends_with(".000Z") ? text.rfind('.') : text.rfind('Z'));
  const std::chrono::hh_mm_ss offset(rule.offset);
  return fmt::format("{}{}{:02}:{:02}", text, offset.is_negative() ? '-' : '+', offset.hours().count(),
                     offset.minutes().count());
}

}  // namespace logdisk

#include "engine/base/timestamps.h"

#include <fmt/core.h>
#include <strings.h>

#include <algorithm>
#include <cctype>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/time_zone.h"
#include "engine/base/units.h"
#include "engine/base/written_time.h"

namespace logdisk {
namespace {

using namespace std::chrono;

std::string trimmed_lower_case(std::string_view text) {
  constexpr std::string_view kSpaces = " \t\r\n";
  text.remove_prefix(std::min(text.size(), text.find_first_not_of(kSpaces)));
  std::string result(text.substr(0, text.find_last_not_of(kSpaces) + 1));
  std::ranges::transform(result, result.begin(), [](unsigned char letter) { return std::tolower(letter); });
  return result;
}

std::optional<WallTime> parse_distance(std::string_view text, WallTime now) {
  const auto length = [](std::string_view duration) { return ceil<milliseconds>(parse_duration(duration)); };
  if (text == "now") return now;
  if (text.starts_with('-')) return now - length(text.substr(1));
  if (text.starts_with('+')) return now + length(text.substr(1));
  if (text.ends_with(" ago")) return now - length(text.substr(0, text.rfind(' ')));
  // Seconds since 1970. Fewer digits are more likely a date without its dashes.
  if (text.starts_with('@')) text.remove_prefix(1);
  const size_t digits = std::min(text.size(), text.find_first_not_of("0123456789"));
  if (digits == 10 && text.find_first_not_of("0123456789.") == std::string_view::npos) {
    return WallTime(floor<milliseconds>(parse_duration(fmt::format("{}s", text))));
  }
  return std::nullopt;
}

// Without a year, a date is the latest such day up to today.
local_days day_of(const WrittenTime& written, WallTime now) {
  const ZoneRule rule = written.offset ? ZoneRule{*written.offset} : zone_rule_at(now);
  const local_days today = floor<days>(rule.reading_at(now));
  if (!written.date) return today + written.from_today;
  year_month_day day = written.year.value_or(year_month_day(today).year()) / *written.date;
  while (!written.year && (!day.ok() || local_days(day) > today)) day -= years(1);
  return local_days(day);
}

WallTime in_our_zone(std::string_view text, LocalTime time, const std::string& abbreviation) {
  const std::vector<ZoneRule> rules = zone_rules_near(time);
  std::vector<WallTime> instants;
  for (const ZoneRule& rule : rules) {
    const bool named = abbreviation.empty() || strcasecmp(abbreviation.c_str(), rule.abbreviation.c_str()) == 0;
    if (named && zone_rule_at(rule.instant_of(time)) == rule) instants.push_back(rule.instant_of(time));
  }
  if (instants.size() == 1) return instants.front();
  // An abbreviation alone is not enough: CST and IST each stand for three zones.
  if (instants.empty() && !abbreviation.empty()) {
    throw Error(EINVAL, "'{}' names a zone other than the local one at that time, {}; give UTC or an offset, as in @{}",
                text, rules.front().abbreviation, format_local_time(time, rules.front()));
  }
  throw Error(EINVAL, "'{}' {}, since the clocks change then; give @{} or @{}", text,
              instants.empty() ? "does not exist" : "occurs twice", format_local_time(time, rules.front()),
              format_local_time(time, rules.back()));
}

}  // namespace

WallTime parse_time(std::string_view text, WallTime now) {
  const std::string plain = trimmed_lower_case(text);
  if (const std::optional<WallTime> time = parse_distance(plain, now)) return *time;
  const std::optional<WrittenTime> written = scan_time(plain);
  if (!written) {
    throw Error(EINVAL, "'{}' is not a time; write it like @2026-01-31T09:30:00Z, '@2026-01-31 10:30', @10:30 or @-10m",
                text);
  }
  const local_days day = day_of(*written, now);
  if (written->weekday && *written->weekday != weekday(day)) {
    throw Error(EINVAL, "the weekday in '{}' is not that of {:.10}; correct it or leave it out", text,
                format_time(WallTime(day.time_since_epoch())));
  }
  const LocalTime time = day + written->time_of_day;
  return written->offset ? ZoneRule{*written->offset}.instant_of(time) : in_our_zone(text, time, written->abbreviation);
}

bool looks_like_time(std::string_view text) {
  const std::string plain = trimmed_lower_case(text);
  bool is_time = false;
  return succeeds([&] { is_time = parse_distance(plain, {}) || scan_time(plain); }) && is_time;
}

std::string format_time(WallTime time) {
  const sys_days day = floor<days>(time);
  const year_month_day date(day);
  const hh_mm_ss clock(time - day);
  return fmt::format("{:04}-{:02}-{:02}T{:02}:{:02}:{:02}.{:03}Z", static_cast<int>(date.year()),
                     static_cast<unsigned>(date.month()), static_cast<unsigned>(date.day()), clock.hours().count(),
                     clock.minutes().count(), clock.seconds().count(), clock.subseconds().count());
}

}  // namespace logdisk

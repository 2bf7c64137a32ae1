// A date and a time of day as they were written, before any zone's rules are applied.
#pragma once

#include <chrono>
#include <optional>
#include <string>
#include <string_view>

namespace logdisk {

// Each part is absent if the text left it out.
struct WrittenTime {
  std::optional<std::chrono::weekday> weekday;
  std::optional<std::chrono::year> year;
  std::optional<std::chrono::month_day> date;
  std::chrono::days from_today{};  // Without a date: -1 for "yesterday".
  std::chrono::milliseconds time_of_day{};
  std::optional<std::chrono::minutes> offset;  // East of UTC.
  std::string abbreviation;                    // Of a zone other than UTC.
};

// `text` must be in lower case. Returns nothing if it has none of these forms, in which every part after the date is
// optional, as is a weekday before it:
//   2026-01-31t10:30:00.5+01:00     sat 2026-01-31 10:30:00 cet     sat, 31 jan 2026 10:30:00 am +0100
//   sat jan 31 10:30:00 cet 2026    yesterday 10:30                 10:30 utc
std::optional<WrittenTime> scan_time(std::string_view text);

}  // namespace logdisk

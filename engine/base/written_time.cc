#include "engine/base/written_time.h"

#include <algorithm>
#include <array>
#include <chrono>
#include <cstddef>
#include <optional>
#include <span>
#include <string_view>

namespace logdisk {
namespace {

using namespace std::chrono;

constexpr std::string_view kDigits = "0123456789";
constexpr std::string_view kLetters = "abcdefghijklmnopqrstuvwxyz";
constexpr std::array<std::string_view, 7> kWeekdays{"sunday",   "monday", "tuesday", "wednesday",
                                                    "thursday", "friday", "saturday"};
constexpr std::array<std::string_view, 12> kMonths{"january",   "february", "march",    "april",
                                                   "may",       "june",     "july",     "august",
                                                   "september", "october",  "november", "december"};

// Consumes text from left to right. After the first mismatch, `ok` stays false.
struct Scanner {
  std::string_view rest;
  bool ok = true;

  [[nodiscard]] std::string_view next(std::string_view kind) const {
    return rest.substr(0, rest.find_first_not_of(kind));
  }
  [[nodiscard]] size_t digits() const { return next(kDigits).size(); }
  void skip(std::string_view kind) { rest.remove_prefix(next(kind).size()); }

  bool accept(std::string_view letters) {
    if (next(letters).empty()) return false;
    rest.remove_prefix(1);
    return true;
  }

  // Also takes the spaces after the word.
  bool accept_word(std::string_view word) {
    if (next(kLetters) != word) return false;
    skip(kLetters);
    skip(" ");
    return true;
  }

  // Takes one of `names`, whole or as its first three letters, and returns its index.
  std::optional<unsigned> accept_name(std::span<const std::string_view> names) {
    for (unsigned i = 0; i < names.size(); ++i) {
      if (accept_word(names[i]) || accept_word(names[i].substr(0, 3))) return i;
    }
    return std::nullopt;
  }

  int number(size_t length, int most, std::string_view before = {}) {
    ok &= (before.empty() || accept(before)) && digits() >= length;
    int value = 0;
    for (; length > 0 && digits() > 0; --length, rest.remove_prefix(1)) value = value * 10 + (rest.front() - '0');
    ok &= value <= most;
    return value;
  }

  // A day or an hour, which may lack its leading zero.
  int short_number(int most) { return number(digits() == 1 ? 1 : 2, most); }
  [[nodiscard]] bool at_time_of_day() const { return digits() > 0 && rest.substr(digits()).starts_with(':'); }
};

void take_year(Scanner& scanner, WrittenTime& time) {
  scanner.skip(", ");
  if (!time.year && scanner.digits() == 4) time.year = year(scanner.number(4, 9999));
}

// Returns whether there was a date, or a word for one.
bool take_date(Scanner& scanner, WrittenTime& time) {
  if (scanner.digits() == 4) {
    time.year = year(scanner.number(4, 9999));
    const month month(scanner.number(2, 12, "-"));
    time.date = month / scanner.number(2, 31, "-");
    // In 2026-01-31-10:30, the writer means a time of day and not a zone.
    scanner.ok &= !scanner.rest.starts_with('-');
    if (scanner.accept("t_") && !scanner.at_time_of_day()) {
      // `date -Ihours` prints no minutes.
      time.time_of_day = hours(scanner.number(2, 23));
      scanner.ok &= !scanner.next("+-").empty();
    }
  } else if (const std::optional<unsigned> index = scanner.accept_name(kMonths)) {
    time.date = month(*index + 1) / scanner.short_number(31);
    take_year(scanner, time);
  } else if (scanner.digits() > 0 && !scanner.at_time_of_day()) {
    const int day = scanner.short_number(31);
    scanner.skip(" ");
    time.date = month(scanner.accept_name(kMonths).value_or(kMonths.size()) + 1) / day;
    take_year(scanner, time);
  } else if (scanner.accept_word("yesterday")) {
    time.from_today = days(-1);
  } else if (scanner.accept_word("tomorrow")) {
    time.from_today = days(1);
  } else {
    return scanner.accept_word("today");
  }
  return true;
}

milliseconds take_time_of_day(Scanner& scanner) {
  int hour = scanner.short_number(23);
  milliseconds rest = minutes(scanner.number(2, 59, ":"));
  if (scanner.accept(":")) rest += std::chrono::seconds(scanner.number(2, 60));
  if (scanner.accept(".,")) {
    for (int weight = 100; scanner.digits() > 0; weight /= 10) rest += milliseconds(weight * scanner.number(1, 9));
  }
  scanner.skip(" ");
  if (const bool afternoon = scanner.accept_word("pm"); afternoon || scanner.accept_word("am")) {
    scanner.ok &= hour >= 1 && hour <= 12;
    hour = hour % 12 + (afternoon ? 12 : 0);
  }
  return hours(hour) + rest;
}

void take_zone(Scanner& scanner, WrittenTime& time) {
  if (scanner.accept_word("z") || scanner.accept_word("utc") || scanner.accept_word("gmt")) {
    time.offset = minutes(0);
  } else if (const bool west = scanner.accept("-"); west || scanner.accept("+")) {
    minutes offset = hours(scanner.number(2, 23));
    if (scanner.accept(":") || scanner.digits() > 0) offset += minutes(scanner.number(2, 59));
    time.offset = west ? -offset : offset;
  } else if (scanner.next(kLetters).size() >= 3) {
    time.abbreviation = scanner.next(kLetters);
    scanner.skip(kLetters);
  }
}

}  // namespace

std::optional<WrittenTime> scan_time(std::string_view text) {
  Scanner scanner{text};
  WrittenTime time;
  if (const std::optional<unsigned> index = scanner.accept_name(kWeekdays)) time.weekday = weekday(*index);
  if (time.weekday) scanner.skip(", ");
  const bool dated = take_date(scanner, time);
  scanner.skip(" ");
  if (!dated || scanner.at_time_of_day()) time.time_of_day = take_time_of_day(scanner);
  take_zone(scanner, time);
  if (time.date) take_year(scanner, time);
  const bool possible = !time.date || (time.year ? (*time.year / *time.date).ok() : time.date->ok());
  return scanner.ok && scanner.rest.empty() && possible ? std::optional(time) : std::nullopt;
}

}  // namespace logdisk

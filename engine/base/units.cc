#include "engine/base/units.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <utility>

#include "engine/base/error.h"
#include "engine/base/types.h"

namespace logdisk {
namespace {

using Wide = unsigned __int128;
constexpr uint64_t kLargest = uint64_t{1} << 62;
constexpr std::string_view kSizeLetters = "kmgtpe";

bool is_digit(char letter) { return letter >= '0' && letter <= '9'; }

void skip_spaces(std::string_view& text) {
  text.remove_prefix(std::min(text.size(), text.find_first_not_of(" \t\r\n")));
}

// A decimal number and the word after it.
struct Quantity {
  Wide digits = 0;
  uint64_t divisor = 1;
  std::string unit;

  [[nodiscard]] Wide times(uint64_t factor) const { return digits * factor / divisor; }
};

std::optional<Quantity> take_quantity(std::string_view& text) {
  constexpr int kMaxDigits = 19;
  Quantity quantity;
  int digits = 0;
  skip_spaces(text);
  for (bool fraction = false; !text.empty(); text.remove_prefix(1)) {
    if (text.front() == '.' && !std::exchange(fraction, true)) continue;
    if (!is_digit(text.front())) break;
    if (++digits > kMaxDigits) return std::nullopt;
    quantity.digits = quantity.digits * 10 + (text.front() - '0');
    if (fraction) quantity.divisor *= 10;
  }
  for (skip_spaces(text); !text.empty() && std::isalpha(static_cast<unsigned char>(text.front())) != 0;
       text.remove_prefix(1)) {
    quantity.unit += static_cast<char>(std::tolower(text.front()));
  }
  skip_spaces(text);
  return digits > 0 ? std::optional(quantity) : std::nullopt;
}

std::optional<uint64_t> bytes_in(std::string_view unit) {
  if (unit.empty() || unit == "b" || unit == "byte" || unit == "bytes") return 1;
  const size_t power = kSizeLetters.find(unit.front());
  unit.remove_prefix(1);
  if (power == std::string_view::npos || !(unit.empty() || unit == "b" || unit == "i" || unit == "ib"))
    return std::nullopt;
  return uint64_t{1} << (10 * (power + 1));
}

std::optional<Duration> length_of(std::string_view unit) {
  using namespace std::chrono_literals;
  struct Unit {
    std::array<std::string_view, 3> names;
    Duration length;
  };
  static constexpr std::array<Unit, 6> kUnits{{{{"ms", "msec", "millisecond"}, 1ms},
                                               {{"s", "sec", "second"}, 1s},
                                               {{"m", "min", "minute"}, 1min},
                                               {{"h", "hr", "hour"}, 1h},
                                               {{"d", "d", "day"}, 24h},
                                               {{"w", "wk", "week"}, 7 * 24h}}};
  if (unit.size() > 2 && unit.back() == 's') unit.remove_suffix(1);
  for (const auto& [names, length] : kUnits) {
    if (std::ranges::find(names, unit) != names.end()) return length;
  }
  return std::nullopt;
}

}  // namespace

uint64_t parse_size(std::string_view text) {
  std::string_view rest = text;
  const std::optional<Quantity> quantity = take_quantity(rest);
  const std::optional<uint64_t> unit = quantity ? bytes_in(quantity->unit) : std::nullopt;
  if (!unit || !rest.empty() || (*unit == 1 && quantity->divisor > 1)) {
    throw Error(EINVAL, "'{}' is not a size; write it like 512M, 10GiB, 1.5T or 4096", text);
  }
  if (quantity->times(*unit) > kLargest) throw Error(EINVAL, "'{}' is too large; sizes end at 4E", text);
  return static_cast<uint64_t>(quantity->times(*unit));
}

std::string format_size(uint64_t bytes) {
  if (bytes < 1024) return fmt::format("{} B", bytes);
  auto value = static_cast<double>(bytes) / 1024;
  size_t power = 0;
  for (; value >= 1023.95; value /= 1024) ++power;
  return fmt::format("{:.1f} {}iB", value, static_cast<char>(std::toupper(kSizeLetters[power])));
}

std::string format_range(ByteRange range) {
  return fmt::format("bytes {} to {} ({})", range.offset, range.offset + range.bytes - 1, format_size(range.bytes));
}

Duration parse_duration(std::string_view text) {
  if (text == "0") return {};
  std::string_view rest = text;
  Wide total = 0;
  do {
    const std::optional<Quantity> quantity = take_quantity(rest);
    const std::optional<Duration> unit = quantity ? length_of(quantity->unit) : std::nullopt;
    if (!unit) throw Error(EINVAL, "'{}' is not a duration; write it like 10s, 15m, 1h30m or 7d", text);
    total += quantity->times(unit->count());
    if (total > kLargest) throw Error(EINVAL, "'{}' is too long; durations end at 146 years", text);
  } while (!rest.empty());
  return Duration(static_cast<int64_t>(total));
}

}  // namespace logdisk

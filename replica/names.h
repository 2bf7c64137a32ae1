// The names of a replica's objects: a folder, and a number in sixteen hexadecimal digits.
#pragma once

#include <fmt/core.h>

#include <algorithm>
#include <charconv>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace logdisk::replica {

inline constexpr std::string_view kHeads = "heads";
inline constexpr std::string_view kPacks = "packs";
inline constexpr std::string_view kHolds = "holds";

inline std::string object_name(std::string_view folder, uint64_t number) {
  return fmt::format("{}/{:016x}", folder, number);
}

// Nothing for a name that is not one of ours, which is left alone.
inline std::optional<uint64_t> number_in(std::string_view folder, std::string_view name) {
  uint64_t number = 0;
  const std::string_view digits = name.substr(std::min(name.size(), folder.size() + 1));
  std::from_chars(digits.data(), digits.data() + digits.size(), number, 16);
  return name == object_name(folder, number) ? std::optional(number) : std::nullopt;
}

}  // namespace logdisk::replica

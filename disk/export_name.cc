#include "disk/export_name.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <cstddef>
#include <vector>

#include "engine/base/error.h"

namespace logdisk {
namespace {

constexpr std::string_view kLivePrefix = "@live-";
constexpr std::string_view kPointPrefix = "@point-";
// In the order of Verb.
constexpr std::array<std::string_view, 5> kVerbs{"attach", "claim", "takeover", "resume", "release"};
constexpr size_t kHexDigits = 16;
constexpr size_t kMaxHostBytes = 63;

Error malformed_name(std::string_view problem) {
  return {EINVAL,
          "the export's name is malformed: {}; use the name that `logdisk uri` prints, or see "
          "nbdkit-logdisk-plugin(1)",
          problem};
}

uint64_t parse_hex(std::string_view text, std::string_view field) {
  if (text.size() != kHexDigits || text.find_first_not_of("0123456789abcdef") != std::string_view::npos)
    throw malformed_name(fmt::format("its {} is not {} lower-case hex digits", field, kHexDigits));
  uint64_t value = 0;
  std::from_chars(text.begin(), text.end(), value, 16);
  return value;
}

Verb parse_verb(std::string_view text) {
  const auto* found = std::ranges::find(kVerbs, text);
  if (found == kVerbs.end()) throw malformed_name("its verb is not attach, claim, takeover, resume or release");
  return static_cast<Verb>(found - kVerbs.begin());
}

std::string parse_host(std::string_view text) {
  constexpr std::string_view kAllowed = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789._-";
  if (text.empty() || text.size() > kMaxHostBytes || text.find_first_not_of(kAllowed) != std::string_view::npos)
    throw malformed_name(
        fmt::format("its host is not 1 to {} letters, digits, dots, dashes or underscores", kMaxHostBytes));
  return std::string(text);
}

std::vector<std::string_view> split_at_slashes(std::string_view text) {
  std::vector<std::string_view> fields;
  for (size_t end = 0; (end = text.find('/')) != std::string_view::npos; text.remove_prefix(end + 1)) {
    fields.push_back(text.substr(0, end));
  }
  fields.push_back(text);
  return fields;
}

}  // namespace

ExportName ExportName::parse(std::string_view text) {
  if (text.empty()) return {};
  if (text.starts_with(kPointPrefix)) return {Kind::kExact, parse_hex(text.substr(kPointPrefix.size()), "id")};
  if (!text.starts_with(kLivePrefix)) return {Kind::kNamed};

  const std::vector<std::string_view> fields = split_at_slashes(text.substr(kLivePrefix.size()));
  ExportName name{Kind::kResumable, parse_hex(fields[0], "token")};
  if (fields.size() == 1) return name;
  if (fields.size() != 5) throw malformed_name("it is neither @live-TOKEN nor @live-TOKEN/VERB/SEAT/ATTACHMENT/HOST");
  name.verb = parse_verb(fields[1]);
  name.seat = parse_hex(fields[2], "seat");
  name.attachment = parse_hex(fields[3], "attachment");
  name.host = parse_host(fields[4]);
  if (name.seat == 0 || name.attachment == 0) throw malformed_name("its seat or its attachment is zero");
  return name;
}

bool ExportName::is_for_resuming(std::string_view text) {
  return text.starts_with(kLivePrefix) || text.starts_with(kPointPrefix);
}

std::string ExportName::resumable(uint64_t token) { return fmt::format("{}{:016x}", kLivePrefix, token); }
std::string ExportName::exact(uint64_t point_id) { return fmt::format("{}{:016x}", kPointPrefix, point_id); }

}  // namespace logdisk

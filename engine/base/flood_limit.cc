#include "engine/base/flood_limit.h"

#include <fmt/core.h>

#include <sstream>
#include <utility>

namespace logdisk {
namespace {

constexpr size_t kMostKeptBytes = 1000;

// Cuts from the first opening quote to the very last quote, since the quoted text may itself contain quotes.
std::string without_quoted(std::string_view message) {
  const size_t opening = message.starts_with('\'') ? 0 : message.find(" '");
  if (opening == std::string_view::npos) return std::string(message);
  return fmt::format("{} {}", message.substr(0, opening), message.substr(message.rfind('\'') + 1));
}

// An IPv6 address need not have a digit, but has a colon before its end.
bool is_number_or_address(std::string_view word) {
  return word.find_first_of("0123456789") != std::string_view::npos || word.find(':') < word.size() - 1;
}

std::string kind_of(std::string_view message) {
  std::istringstream words(without_quoted(message));
  std::string kind;
  for (std::string word; kind.size() < kMostKeptBytes && words >> word;) {
    kind += is_number_or_address(word) ? "#" : word.substr(0, kMostKeptBytes);
    kind += ' ';
  }
  return kind;
}

}  // namespace

bool FloodLimit::admit(std::string_view message) {
  const std::string name = kind_of(message);
  const MutexLock lock(mutex_);
  Kind& kind = kinds_[kinds_.size() < kMostKinds || kinds_.contains(name) ? name : ""];
  if (kind.shown < kShownPerKind) {
    ++kind.shown;
    return true;
  }
  ++kind.left_out;
  kind.last = message.substr(0, kMostKeptBytes);
  return false;
}

std::vector<std::string> FloodLimit::end_period() {
  const MutexLock lock(mutex_);
  std::erase_if(kinds_, [](const auto& entry) { return entry.second.left_out == 0; });
  std::vector<std::string> lines;
  lines.reserve(kinds_.size());
  for (auto& [name, kind] : kinds_) {
    lines.push_back(fmt::format("left out {} more like this: {}", std::exchange(kind.left_out, 0), kind.last));
  }
  return lines;
}

bool FloodLimit::idle() {
  const MutexLock lock(mutex_);
  return kinds_.empty();
}

}  // namespace logdisk

#include "plugin/nbdkit_options.h"

#include <fmt/core.h>

#include <algorithm>
#include <fstream>
#include <vector>

namespace logdisk {
namespace {

std::vector<std::string> values_of(std::string_view option) {
  std::ifstream words("/proc/self/cmdline");
  std::vector<std::string> values;
  for (std::string word; std::getline(words, word, '\0');) {
    const std::string name = word.substr(0, word.find('='));
    // Any abbreviation counts, as it does for getopt.
    if (name.size() <= std::string_view("--").size() || !option.starts_with(name)) continue;
    if (name == word) {
      std::getline(words, values.emplace_back(), '\0');
    } else {
      values.push_back(word.substr(name.size() + 1));
    }
  }
  return values;
}

}  // namespace

std::optional<std::string> nbdkit_option(std::string_view option) {
  const std::vector<std::string> values = values_of(option);
  return values.empty() ? std::nullopt : std::optional(values.back());
}

bool nbdkit_has_filter(std::string_view filter) {
  return std::ranges::any_of(values_of("--filter"), [&](const std::string& given) {
    return given == filter || given.ends_with(fmt::format("/nbdkit-{}-filter.so", filter));
  });
}

bool nbdkit_is_read_only() {
  std::ifstream words("/proc/self/cmdline");
  for (std::string word; std::getline(words, word, '\0');) {
    // Other short options that take no value may come first, as in -fr.
    if (word.starts_with('-') && word[std::min(word.size(), word.find_first_not_of("fnosv", 1))] == 'r') return true;
  }
  return nbdkit_option("--readonly") || nbdkit_option("--read-only");
}

}  // namespace logdisk

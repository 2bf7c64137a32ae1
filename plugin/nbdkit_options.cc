#include "plugin/nbdkit_options.h"

#include <algorithm>
#include <fstream>

namespace logdisk {

std::optional<std::string> nbdkit_option(std::string_view option) {
  std::ifstream words("/proc/self/cmdline");
  std::optional<std::string> value;
  for (std::string word; std::getline(words, word, '\0');) {
    const std::string name = word.substr(0, word.find('='));
    // Any abbreviation counts, as it does for getopt.
    if (name.size() <= std::string_view("--").size() || !option.starts_with(name)) continue;
    if (name == word) {
      std::getline(words, value.emplace(), '\0');
    } else {
      value = word.substr(name.size() + 1);
    }
  }
  return value;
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

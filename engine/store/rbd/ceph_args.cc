#include "engine/store/rbd/ceph_args.h"

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdlib>
#include <sstream>

#include "engine/base/error.h"

namespace logdisk::rbd {
namespace {

// Ceph splits at spaces alone, and knows no quotes.
std::vector<std::string> split(const char* text) {
  std::istringstream stream(text != nullptr ? text : "");
  std::vector<std::string> words;
  for (std::string word; std::getline(stream, word, ' ');) {
    if (!word.empty()) words.push_back(word);
  }
  return words;
}

// The part of `word` before any '='. Within an option's name, Ceph takes '_' for '-'.
std::string option_in(const std::string& word) {
  std::string option = word.substr(0, word.find('='));
  if (option.starts_with("--")) std::ranges::replace(option, '_', '-');
  return option;
}

// The value of the option at `index`, which moves on if the value is a word of its own.
std::string take_value(const std::vector<std::string>& words, size_t& index) {
  const std::string& word = words[index];
  std::string value;
  if (const size_t equals = word.find('='); equals != std::string::npos) {
    value = word.substr(equals + 1);
  } else if (index + 1 < words.size() && !words[index + 1].starts_with('-')) {
    value = words[++index];
  }
  // Ceph would take an empty value, as from an unset shell variable, to mean the default cluster.
  if (value.empty()) throw Error(EINVAL, "{} in CEPH_ARGS has no value; give one, or remove it", option_in(word));
  return value;
}

}  // namespace

CephArgs CephArgs::from_environment() {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): nothing changes the environment
  const std::vector<std::string> words = split(std::getenv("CEPH_ARGS"));
  CephArgs args;
  for (size_t i = 0; i < words.size(); ++i) {
    const std::string option = option_in(words[i]);
    if (option == "--cluster") {
      args.cluster = take_value(words, i);
    } else if (option == "--conf" || option == "-c") {
      args.files = take_value(words, i);
    } else if (option == "--no-config-file" && option.size() == words[i].size()) {
      args.search_for_file = false;
    } else if (option == "--name" || option == "-n") {
      args.user = take_value(words, i);
    } else if (option == "--id" || option == "--user") {
      args.user = args.user.substr(0, args.user.find('.')) + '.' + take_value(words, i);
    } else if (option == "--" || option.starts_with("--show-")) {
      // The first hides the words after it from librados. The others ask it to print something in place of working.
      throw Error(EINVAL, "{} in CEPH_ARGS is not a setting; remove it", option);
    } else {
      args.rest.push_back(words[i]);
    }
  }
  return args;
}

}  // namespace logdisk::rbd

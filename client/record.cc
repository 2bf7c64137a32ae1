#include "client/record.h"

#include <fmt/core.h>
#include <syslog.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <exception>
#include <fstream>

#include "engine/base/error.h"

namespace logdisk::client {

std::string Record::path(std::string_view fact) const { return fmt::format("{}.{}", prefix_, fact); }

void Record::remember(std::string_view fact, std::string_view value) const {
  const std::string draft = path("draft");
  std::ofstream file(draft);
  file << value;
  file.close();
  if (!file || std::rename(draft.c_str(), path(fact).c_str()) != 0) {
    throw system_error(errno, fmt::format("cannot write {}", path(fact)));
  }
}

void Record::log(int priority, std::string_view message) const {
  syslog(LOG_DAEMON | priority, "%s", printable(fmt::format("{}: {}", label_, message)).c_str());
}

void Record::report_failure(std::string_view cause) const noexcept {
  try {
    log(LOG_ERR, fmt::format("I/O fails until the disk is detached and attached again: {}", cause));
    remember("failure", printable(cause));
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
  }
}

std::string printable(std::string_view text) {
  std::string result(text);
  std::replace_if(
      result.begin(), result.end(), [](unsigned char byte) { return byte < ' ' || byte == 0x7f; }, '?');
  return result;
}

}  // namespace logdisk::client

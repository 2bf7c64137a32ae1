#include "engine/store/witness.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <cstddef>
#include <filesystem>
#include <fstream>
#include <map>
#include <string>
#include <system_error>
#include <utility>

#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/store/host_file.h"
#include "engine/store/state_folder.h"

namespace logdisk {
namespace {

// No age would do as a limit, since a server may run for years.
constexpr size_t kMostWitnesses = 4096;

std::filesystem::path witness_folder() { return state_folder("witnesses"); }

std::filesystem::path witness_path(uint64_t token) { return witness_folder() / fmt::format("{:016x}", token); }

void remove_old_witnesses() {
  std::multimap<std::filesystem::file_time_type, std::filesystem::path> by_age;
  std::error_code problem;
  for (std::filesystem::directory_iterator each(witness_folder(), problem), end; each != end; each.increment(problem)) {
    by_age.emplace(each->last_write_time(problem), each->path());
  }
  for (; by_age.size() > kMostWitnesses; by_age.erase(by_age.begin())) unlink(by_age.begin()->second.c_str());
}

void write_durably(const std::filesystem::path& path, uint32_t opening) {
  if (path.is_relative()) throw Error(ENOENT, "HOME is not set");
  std::error_code ignored;
  const bool is_new = !std::filesystem::exists(path, ignored);
  std::filesystem::create_directories(path.parent_path(), ignored);
  const Descriptor file(open(path.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC | O_NOFOLLOW | O_DSYNC, S_IRUSR | S_IWUSR));
  // A fixed width, so that one write replaces the number.
  const std::string text = fmt::format("{:010}\n", opening);
  if (!file || write(file.get(), text.data(), text.size()) < 0) {
    throw system_error(errno, fmt::format("cannot write '{}'", path.string()));
  }
  if (!is_new) return;
  sync_folder_of(path);
  remove_old_witnesses();
}

}  // namespace

void write_witness(uint64_t token, uint32_t opening) {
  try {
    write_durably(witness_path(token), opening);
  } catch (const Error& error) {
    log(LogLevel::kWarning, fmt::format("{}, so a client that resumes will not notice if an older copy is written over "
                                        "the image; set XDG_STATE_HOME to a writable folder",
                                        error.what()));
  }
}

uint32_t read_witness(uint64_t token) {
  uint32_t opening = 0;
  if (const std::filesystem::path path = witness_path(token); path.is_absolute()) std::ifstream(path) >> opening;
  return opening;
}

}  // namespace logdisk

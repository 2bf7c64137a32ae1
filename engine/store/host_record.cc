#include "engine/store/host_record.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <iterator>
#include <optional>
#include <span>
#include <string_view>
#include <system_error>

#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/format/checksum.h"
#include "engine/store/host_file.h"
#include "engine/store/state_folder.h"

namespace logdisk {
namespace {

// Root's records are for every user, since root usually creates the image that a service's own user serves.
constexpr const char* kMachineFolder = "/var/lib/logdisk-bases";
constexpr size_t kMostRecordBytes = 8192;

// A hash, since the image's id must stay unknown to those who can only list the folder.
std::string record_name(uint64_t store_id, uint64_t image_id) {
  const std::array ids{store_id, image_id, ~image_id};
  return fmt::format("{:016x}", hash_of(std::as_bytes(std::span(ids))));
}

bool records_for_machine() {
  return geteuid() == 0 && secure_getenv("STATE_DIRECTORY") == nullptr && secure_getenv("XDG_STATE_HOME") == nullptr;
}

std::optional<HostRecord> read_record(const std::filesystem::path& path) {
  const Descriptor file(path.is_absolute() ? open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK) : -1);
  struct stat status {};
  if (!file || fstat(file.get(), &status) != 0 || (status.st_uid != 0 && status.st_uid != geteuid()))
    return std::nullopt;
  std::string text(kMostRecordBytes, '\0');
  text.resize(std::max<ssize_t>(0, read(file.get(), text.data(), text.size())));
  HostRecord record;
  const char* end = text.data() + text.size();
  const char* after = std::from_chars(text.data(), end, record.modified_nanoseconds).ptr;
  if (end - after < 3 || *after != '\n') return std::nullopt;
  record.text.assign(after + 1, end - 1);
  return record;
}

void write_record(const std::filesystem::path& path, const HostRecord& record) {
  if (path.is_relative()) throw Error(ENOENT, "HOME is not set");
  std::error_code ignored;
  std::filesystem::create_directories(path.parent_path(), ignored);
  // Others may open a record whose name they know, but not list them.
  if (records_for_machine()) chmod(kMachineFolder, 0711);
  const std::string unfinished = path.string() + ".new";
  const Descriptor file(open(unfinished.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC | O_NOFOLLOW, 0600));
  const std::string text = fmt::format("{}\n{}\n", record.modified_nanoseconds, record.text);
  errno = ENOSPC;
  if (!file || write(file.get(), text.data(), text.size()) != std::ssize(text) ||
      fchmod(file.get(), records_for_machine() ? 0644 : 0600) != 0 || fsync(file.get()) != 0 ||
      rename(unfinished.c_str(), path.c_str()) != 0) {
    throw system_error(errno, fmt::format("cannot write '{}'", path.string()));
  }
  sync_folder_of(path);
}

std::filesystem::path own_record(uint64_t store_id, uint64_t image_id) {
  return (records_for_machine() ? kMachineFolder : state_folder("bases")) / record_name(store_id, image_id);
}

}  // namespace

std::optional<HostRecord> read_host_record(uint64_t store_id, uint64_t image_id) {
  if (std::optional<HostRecord> record = read_record(own_record(store_id, image_id))) return record;
  return read_record(std::filesystem::path(kMachineFolder) / record_name(store_id, image_id));
}

void write_host_record(uint64_t store_id, uint64_t image_id, const HostRecord& record, std::string_view parameter) {
  try {
    write_record(own_record(store_id, image_id), record);
  } catch (const Error& error) {
    log(LogLevel::kWarning,
        fmt::format("{0}, so this machine will not remember the {1}; always serve the image with {1}=", error.what(),
                    parameter));
  }
}

void drop_host_record(uint64_t store_id, uint64_t image_id) {
  if (const std::filesystem::path path = own_record(store_id, image_id); path.is_absolute()) unlink(path.c_str());
}

}  // namespace logdisk

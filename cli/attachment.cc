#include "cli/attachment.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cstddef>
#include <cstdlib>
#include <filesystem>
#include <optional>
#include <string>
#include <system_error>

#include "control/uri.h"
#include "engine/store/kernel_files.h"

namespace logdisk {
namespace {

// The FUSE file lies inside its record. The kernel's device is known by the process that connected it.
std::optional<std::filesystem::path> record_for(const std::filesystem::path& bottom) {
  if (bottom.string().ends_with("/fuse/disk")) return bottom.parent_path().parent_path();
  const std::string owner = text_in("/sys/block" / bottom.filename() / "pid");
  if (owner.empty()) return std::nullopt;
  const char* chosen = secure_getenv("LOGDISK_CLIENT_STATE");
  for (const std::filesystem::path& record : entries_of(chosen != nullptr ? chosen : "/run/logdisk-client")) {
    if (text_in(record / "device") == bottom && text_in(record / "nbd-owner") == owner) return record;
  }
  return std::nullopt;
}

// `address` is a socket's path, or HOST:PORT with no brackets.
std::string endpoint_of(const std::string& address) {
  if (address.starts_with('/')) return unix_endpoint(address);
  const size_t colon = address.rfind(':');
  if (address.find(':') == colon) return "://" + address;
  return fmt::format("://[{}]{}", address.substr(0, colon), address.substr(colon));
}

}  // namespace

std::optional<std::string> attached_export(const HostFile& file) {
  std::error_code ignored;
  const auto record = record_for(std::filesystem::canonical(file.layers().back().path, ignored));
  // Nobody else may choose what this process connects to.
  struct stat status {};
  if (!record || stat(record->c_str(), &status) != 0 || (status.st_uid != 0 && status.st_uid != geteuid())) {
    return std::nullopt;
  }
  // The address, a space, and the export's name.
  const std::string attached = text_in(*record / "export");
  const size_t space = attached.rfind(' ');
  if (space == std::string::npos || attached.find_first_of("/?#%", space) != std::string::npos) return std::nullopt;
  return Place{endpoint_of(attached.substr(0, space))}.uri(attached.substr(space + 1));
}

}  // namespace logdisk

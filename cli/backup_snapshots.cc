#include "cli/backup_snapshots.h"

#include <fmt/core.h>

#include <algorithm>
#include <cctype>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <string_view>

#include "cli/backup_target.h"
#include "cli/session.h"
#include "control/json.h"
#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/timestamps.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

// Without a limit, backing up to a new file each day would fill the store with snapshots.
constexpr size_t kMostTargets = 8;

bool is_automatic(const std::string& name) {
  constexpr std::string_view kShape = "backup-xxxxxxxx-xxxxxxxxTxxxxxx.xxxZ";
  return std::ranges::equal(name, kShape, [](unsigned char letter, unsigned char shape) {
    return shape == 'x' ? std::isxdigit(letter) != 0 : letter == shape;
  });
}

// Eight hexadecimal digits that stand for a target's name.
std::string target_tag(const std::string& target) {
  // Links are not followed, since the device behind one in /dev/disk can change at each boot.
  const std::string name = is_nbd_uri(target) ? target : std::filesystem::absolute(target).lexically_normal().string();
  return fmt::format("{:08x}", static_cast<uint32_t>(std::hash<std::string>()(name)));
}

}  // namespace

BackupSnapshots::BackupSnapshots(DiskName disk, const std::string& target)
    : disk_(std::move(disk)), tag_(target_tag(target)) {}

std::optional<std::string> BackupSnapshots::newest() const {
  std::optional<std::string> found;
  for (const std::string& name : list()) {
    if (is_ours(name)) found = name;
  }
  return found;
}

std::string BackupSnapshots::take() const {
  std::string time = format_time(Clock().wall());
  std::erase_if(time, [](char letter) { return letter == '-' || letter == ':'; });
  std::string name = fmt::format("backup-{}-{}", tag_, time);
  try {
    ask(disk_, Access::kWrite, {{"command", "create"}, {"name", name}});
  } catch (const Error& error) {
    if (error.code() != ENOSPC && error.code() != EROFS) throw;
    throw Error(error.code(), "cannot take a snapshot: {}; --snapshot can still copy one that exists", error.what());
  }
  return name;
}

void BackupSnapshots::drop(const std::string& name) const {
  try {
    ask(disk_, Access::kWrite, {{"command", "delete"}, {"name", name}});
  } catch (const Error& error) {
    log(LogLevel::kWarning, fmt::format("a later backup will delete {}: {}", name, error.cause()));
  }
}

void BackupSnapshots::drop_all_but(const std::string& kept) const {
  const std::vector<std::string> names = list();
  size_t others = std::ranges::count_if(names, [&](const std::string& name) { return !is_ours(name); });
  for (const std::string& name : names) {
    const bool unwanted = is_ours(name) || others-- >= kMostTargets;
    if (unwanted && name != kept) drop(name);
  }
}

std::vector<std::string> BackupSnapshots::list() const {
  const Json points = ask(disk_, Access::kRead, {{"command", "list"}, {"names_only", true}});
  std::vector<std::string> names;
  for (const Json& snapshot : points["snapshots"]) {
    if (is_automatic(snapshot["name"])) names.push_back(snapshot["name"]);
  }
  return names;
}

bool BackupSnapshots::is_ours(const std::string& name) const { return name.starts_with("backup-" + tag_); }

}  // namespace logdisk

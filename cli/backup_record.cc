#include "cli/backup_record.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include <array>
#include <cerrno>
#include <cstddef>
#include <optional>
#include <string>

#include "control/json.h"

namespace logdisk {
namespace {

constexpr const char* kAttribute = "user.logdisk.backup";

// Differs after any change to the file's contents. The time of change (ctime) would not do: the record itself sets it.
std::string stamp_of(int file) {
  struct stat status {};
  if (fstat(file, &status) != 0) return {};
  return fmt::format("{} {} {}.{:09}", status.st_ino, status.st_size, status.st_mtim.tv_sec, status.st_mtim.tv_nsec);
}

// The kernel's clock for files ticks slowly, so a write just after ours could get the same time. It never gets an
// earlier one.
bool set_time_back(int file) {
  constexpr int kNanosecondsPerSecond = 1'000'000'000;
  struct stat status {};
  if (fstat(file, &status) != 0) return false;
  timespec earlier = status.st_mtim;
  if (--earlier.tv_nsec < 0) earlier = {earlier.tv_sec - 1, kNanosecondsPerSecond - 1};
  const std::array<timespec, 2> times{{{0, UTIME_OMIT}, earlier}};
  return futimens(file, times.data()) == 0;
}

}  // namespace

std::optional<BackupRecord> read_backup_record(int file) {
  std::array<char, 1024> text{};
  const ssize_t length = fgetxattr(file, kAttribute, text.data(), text.size());
  if (length < 0) return std::nullopt;
  try {
    const Json saved = Json::parse(text.begin(), text.begin() + length);
    if (saved.at("stamp") != stamp_of(file)) return BackupRecord{saved.at("image")};
    return BackupRecord{saved.at("image"), saved.at("point"), saved.at("point_id")};
  } catch (const Json::exception&) {
    return std::nullopt;
  }
}

int write_backup_record(int file, const BackupRecord& record) {
  const bool stamped = !record.point.empty() && set_time_back(file);
  const std::string text = to_text({{"image", record.image},
                                    {"point", record.point},
                                    {"point_id", record.point_id},
                                    {"stamp", stamped ? stamp_of(file) : "none"}});
  if (fsetxattr(file, kAttribute, text.data(), text.size(), 0) == 0) return 0;
  return fgetxattr(file, kAttribute, nullptr, 0) < 0 || fremovexattr(file, kAttribute) == 0 ? 0 : errno;
}

}  // namespace logdisk

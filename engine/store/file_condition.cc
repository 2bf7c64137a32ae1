#include "engine/store/file_condition.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>
#include <optional>
#include <string>
#include <system_error>

#include "engine/store/file_id.h"
#include "engine/store/kernel_files.h"
#include "engine/store/layers.h"

namespace logdisk {
namespace {

// After an error, ext4 since Linux 6.15 refuses all writes, but says so only among its mount options.
bool has_stopped_writing(const struct statx& status) {
  const std::string mount = fmt::format("{} ", status.stx_mnt_id);
  return std::ranges::any_of(lines_of("/proc/self/mountinfo"), [&](const std::string& line) {
    return line.starts_with(mount) && line.find(",emergency_ro", line.rfind(' ')) != std::string::npos;
  });
}

std::string why_unwritable(const HostFile& file) {
  struct statx status {};
  struct statvfs host {};
  if (is_read_only_device(file.get())) return "its device is read-only";
  const Layer& bottom = file.layers().back();
  if (!bottom.id.is_device() && statx(bottom.descriptor.get(), "", AT_EMPTY_PATH, STATX_MNT_ID, &status) == 0) {
    if ((status.stx_attributes & (STATX_ATTR_IMMUTABLE | STATX_ATTR_APPEND)) != 0) {
      return "its file is immutable or append-only";
    }
    if ((fstatvfs(bottom.descriptor.get(), &host) == 0 && (host.f_flag & ST_RDONLY) != 0) ||
        has_stopped_writing(status)) {
      return "its file system is read-only";
    }
  }
  if (file.writable()) return {};
  return fmt::format("opening it for writing failed ({})", std::generic_category().message(file.write_refusal()));
}

// The name that the file has now. NFS keeps a removed file under a hidden name until it is closed.
std::optional<std::filesystem::path> present_name(const HostFile& file) {
  std::error_code problem;
  std::filesystem::path name = std::filesystem::read_symlink(file.layers().front().descriptor_path(), problem);
  if (FileId::at(name) != file.layers().front().id || name.filename().string().starts_with(".nfs")) return std::nullopt;
  return name;
}

StoreCondition condition_of_backing(const HostFile& device) {
  const Layer& bottom = device.layers().back();
  struct stat status {};
  if (bottom.id.is_device() || fstat(bottom.descriptor.get(), &status) != 0 || status.st_nlink > 0) return {};
  const bool replaced = FileId::at(bottom.path).has_value();
  return {
      replaced ? ImageState::kReplaced : ImageState::kRemoved,
      fmt::format("'{0}', which holds '{1}', was {2}, and the image is lost when the device is detached; to keep it, "
                  "run `logdisk backup {1} TARGET`",
                  bottom.path, device.path(), replaced ? "replaced by another file" : "removed")};
}

StoreCondition condition_of_name(const HostFile& file) {
  if (file.is_device()) return condition_of_backing(file);
  const std::optional<FileId> named = FileId::at(file.path());
  // A server that has changed its user may no longer be allowed to look.
  const bool absent = !named && (errno == ENOENT || errno == ENOTDIR);
  const bool nameless = file.status().st_nlink == 0;
  if (!nameless && !absent && (!named || named == file.layers().front().id)) return {};

  if (const std::optional<std::filesystem::path> name = present_name(file)) {
    return {named ? ImageState::kReplaced : ImageState::kMoved,
            fmt::format("'{}' {} '{}'; give that name to commands and to the next server", file.path(),
                        named ? "is now another file, and the served image is" : "was renamed to", name->string())};
  }
  const std::string what = fmt::format("'{}' was {}", file.path(), named ? "replaced by another file" : "removed");
  const ImageState state = named ? ImageState::kReplaced : ImageState::kRemoved;
  const std::string path = fmt::format("/proc/{}/fd/{}", getpid(), file.get());
  if (!nameless)
    return {state, fmt::format("{}, but the served image has another link; find that, or use {}", what, path)};
  return {state, fmt::format("{0}, and the served image is lost when the server stops; to keep it, run `logdisk backup "
                             "{1} TARGET`, or disconnect the clients and copy {1}",
                             what, path)};
}

}  // namespace

StoreCondition condition_of(const HostFile& file) {
  StoreCondition condition = condition_of_name(file);
  condition.unwritable = why_unwritable(file);
  return condition;
}

}  // namespace logdisk

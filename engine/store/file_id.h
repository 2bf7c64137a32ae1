// Which file or block device a name or a descriptor leads to.
#pragma once

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <optional>
#include <string>

namespace logdisk {

// Equal for every link to a file, and for every node of a block device.
struct FileId {
  dev_t device = 0;
  std::optional<ino_t> inode;  // Nothing for a block device.

  // These never wait for a remote or FUSE file system to refresh its attributes.
  static std::optional<FileId> at(const std::string& path) { return find(AT_FDCWD, path.c_str(), 0); }
  static FileId of(int descriptor) { return find(descriptor, "", AT_EMPTY_PATH).value_or(FileId()); }

  [[nodiscard]] bool is_device() const { return !inode; }
  [[nodiscard]] std::string text() const {
    return is_device() ? fmt::format("device-{:x}", device) : fmt::format("file-{:x}-{:x}", device, *inode);
  }
  friend bool operator==(const FileId&, const FileId&) = default;

 private:
  static std::optional<FileId> find(int folder, const char* path, int flags) {
    struct statx status {};
    if (statx(folder, path, flags | AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO, &status) != 0) return std::nullopt;
    if (S_ISBLK(status.stx_mode)) return FileId{makedev(status.stx_rdev_major, status.stx_rdev_minor)};
    if (S_ISREG(status.stx_mode)) return FileId{makedev(status.stx_dev_major, status.stx_dev_minor), status.stx_ino};
    return std::nullopt;
  }
};

}  // namespace logdisk

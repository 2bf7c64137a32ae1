// A regular file or block device, opened and locked, with the guards against overwriting the wrong one.
#pragma once

#include <sys/stat.h>

#include <cerrno>
#include <cstdint>
#include <string>
#include <vector>

#include "engine/base/descriptor.h"
#include "engine/store/layers.h"
#include "engine/store/location.h"

namespace logdisk {

// The lock belongs to the open file, so it survives a fork, and lasts until a killed server's last write has ended.
class HostFile {
 public:
  // Throws EBUSY if a lock or a mount is in the way, here or by way of a loop device, and says whose it is.
  static HostFile open(const std::string& path, Access access);
  // For a caller that will destroy the contents. Like open() with kWrite, but it also refuses the users that take no
  // lock: an idle loop device, swap, and a process other than the caller that has it open for writing or mapped.
  static HostFile open_to_overwrite(const std::string& path);
  static HostFile create(const std::string& path);

  [[nodiscard]] int get() const { return layers_.front().descriptor.get(); }
  [[nodiscard]] const std::string& path() const { return layers_.front().path; }
  // The file or device itself, then what lies under it.
  [[nodiscard]] const std::vector<Layer>& layers() const { return layers_; }
  [[nodiscard]] bool is_device() const { return layers_.front().id.is_device(); }
  [[nodiscard]] bool writable() const { return writable_; }
  // The errno value for which kWriteIfAllowed settled for reading, or zero.
  [[nodiscard]] int write_refusal() const { return write_refusal_; }
  [[nodiscard]] struct stat status() const;

  // Throws EBUSY if a user that open_to_overwrite() refuses has come since.
  void require_still_unused() const;

  // Turns on O_DIRECT. Returns zero, or the errno value that says why I/O stays buffered.
  int use_direct_io();

  // Whether a range has host space throughout, and shares none of it with another file.
  enum class Backing { kOwn, kShared, kUnsure };
  [[nodiscard]] Backing backing_of(uint64_t offset, uint64_t bytes) const;

  [[nodiscard]] bool holds_image() const;
  // Describes the image, log, file system or partition table that a device seems to hold. Empty if none is found.
  [[nodiscard]] std::string signature() const;
  // Like signature(), but only for the formats of other programs.
  [[nodiscard]] std::string foreign_signature() const;
  // Empties a file, or wipes a device's signatures. Changes nothing if `needed_bytes` cannot fit.
  void erase(uint64_t needed_bytes);

 private:
  HostFile(const std::string& path, Descriptor descriptor, bool writable);

  std::vector<Layer> layers_;
  bool writable_;
  int write_refusal_ = 0;
};

// Opens a regular file or a block device, which it claims. Returns an invalid descriptor on failure, with errno set.
Descriptor open_path(const std::string& path, bool writable);

bool is_read_only_device(int descriptor);

// Makes a new file's name durable.
void sync_folder_of(const std::string& path);

// Repeats a system call while it is interrupted. Returns zero or its errno.
template <class Call>
int uninterrupted(Call call) {
  while (call() < 0) {
    if (errno != EINTR) return errno;
  }
  return 0;
}

}  // namespace logdisk

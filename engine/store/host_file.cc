#include "engine/store/host_file.h"

#include <blkid/blkid.h>
#include <fcntl.h>
#include <fmt/core.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <memory>
#include <span>
#include <string>
#include <thread>
#include <utility>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/commit_format.h"
#include "engine/format/format.h"
#include "engine/store/file_id.h"
#include "engine/store/host_lock.h"
#include "engine/store/layers.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

using Probe = std::unique_ptr<blkid_struct_probe, decltype(&blkid_free_probe)>;

Probe make_probe(int descriptor, const std::string& path) {
  Probe probe(blkid_new_probe(), blkid_free_probe);
  if (!probe || blkid_probe_set_device(probe.get(), descriptor, 0, 0) != 0) {
    throw Error(EIO, "cannot look for signatures on '{}'", path);
  }
  blkid_probe_set_superblocks_flags(probe.get(), BLKID_SUBLKS_TYPE | BLKID_SUBLKS_MAGIC);
  blkid_probe_enable_partitions(probe.get(), 1);
  blkid_probe_set_partitions_flags(probe.get(), BLKID_PARTS_MAGIC);
  return probe;
}

bool has_magic(int descriptor, Pba place, const Magic& magic) {
  Block block{};
  return pread(descriptor, block.data(), kBlockBytes, static_cast<off_t>(byte_offset(place))) > 0 &&
         block.as<Magic>() == magic;
}

HostFile open_unused(const std::string& path) {
  // This must be asked before the file is opened for writing here, but the other checks can name the user.
  const bool has_writer = is_open_for_writing(path);
  HostFile file = HostFile::open(path, Access::kWrite);
  require_no_other_user(file.layers());
  if (!has_writer) return file;
  throw Error(EBUSY, "'{}' is in use: a process has it open for writing; find it with `fuser` as root, and end it",
              path);
}

}  // namespace

HostFile::HostFile(const std::string& path, Descriptor descriptor, bool writable)
    : layers_(layers_from(path, std::move(descriptor), writable)), writable_(writable) {
  lock_layers(layers_, writable_);
  // Anything but an image may be read while it is mounted.
  if (writable_ || holds_image()) require_no_claim_above(layers_);
}

HostFile HostFile::open(const std::string& path, Access access) {
  Descriptor descriptor = open_path(path, access != Access::kRead);
  if (descriptor) return {path, std::move(descriptor), access != Access::kRead};
  const int code = errno;
  if (access == Access::kWriteIfAllowed && (code == EACCES || code == EROFS || code == EPERM)) {
    HostFile file = open(path, Access::kRead);
    file.write_refusal_ = code;
    return file;
  }
  if (code == EBUSY || code == ETXTBSY) throw refused_as_busy(path);
  if (code == ENOENT) throw Error(ENOENT, "'{}' does not exist; make it with `logdisk create`", path);
  throw system_error(code, fmt::format("cannot open '{}'", path));
}

HostFile HostFile::open_to_overwrite(const std::string& path) {
  // A user that has just gone may linger for a moment, as a loop device does while udev looks at it.
  constexpr int kAttempts = 4;
  for (int attempt = 1;; ++attempt) {
    try {
      return open_unused(path);
    } catch (const Error& error) {
      if (error.code() != EBUSY || attempt == kAttempts) throw;
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  }
}

HostFile HostFile::create(const std::string& path) {
  Descriptor descriptor(::open(path.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!descriptor) throw system_error(errno, fmt::format("cannot create '{}'", path));
  return {path, std::move(descriptor), true};
}

void HostFile::require_still_unused() const { require_no_other_user(layers_); }

struct stat HostFile::status() const {
  struct stat status {};
  if (fstat(get(), &status) != 0) throw system_error(errno, fmt::format("cannot examine '{}'", path()));
  return status;
}

int HostFile::use_direct_io() {  // NOLINT(readability-make-member-function-const): changes the open file
  const int flags = fcntl(get(), F_GETFL);
  if (fcntl(get(), F_SETFL, flags | O_DIRECT) != 0) return errno;
  // Some file systems accept the flag and then refuse the I/O.
  Block block;
  if (pread(get(), block.data(), kBlockBytes, 0) >= 0 || errno != EINVAL) return 0;
  fcntl(get(), F_SETFL, flags);
  return EINVAL;
}

HostFile::Backing HostFile::backing_of(uint64_t offset, uint64_t bytes) const {
  constexpr size_t kExtents = 64;
  alignas(fiemap) std::array<std::byte, sizeof(fiemap) + kExtents * sizeof(fiemap_extent)> memory{};
  auto& map = *reinterpret_cast<fiemap*>(memory.data());
  bool whole = true;
  for (const uint64_t end = offset + bytes; offset < end;) {
    map.fm_start = offset;
    map.fm_length = end - offset;
    map.fm_extent_count = kExtents;
    if (ioctl(get(), FS_IOC_FIEMAP, &map) != 0 || map.fm_mapped_extents == 0) return Backing::kUnsure;
    for (const fiemap_extent& extent : std::span(+map.fm_extents, map.fm_mapped_extents)) {
      if ((extent.fe_flags & FIEMAP_EXTENT_SHARED) != 0) return Backing::kShared;
      whole &= extent.fe_logical <= offset;
      offset = extent.fe_logical + extent.fe_length;
    }
  }
  return whole ? Backing::kOwn : Backing::kUnsure;
}

bool HostFile::holds_image() const {
  return std::ranges::any_of(kSuperblockPlaces, [&](Pba place) { return has_magic(get(), place, kSuperblockMagic); });
}

std::string HostFile::signature() const {
  if (holds_image()) return "a logdisk image";
  return has_magic(get(), {}, kDeviceMagic) ? "the log of a logdisk image" : foreign_signature();
}

std::string HostFile::foreign_signature() const {
  const Probe probe = make_probe(get(), path());
  const int result = blkid_do_probe(probe.get());
  if (result < 0) throw Error(EIO, "cannot look for signatures on '{}'", path());
  if (result > 0) return {};
  const char* type = "unknown";
  if (blkid_probe_lookup_value(probe.get(), "TYPE", &type, nullptr) == 0) return fmt::format("{} data", type);
  blkid_probe_lookup_value(probe.get(), "PTTYPE", &type, nullptr);
  return fmt::format("a {} partition table", type);
}

void HostFile::erase(uint64_t needed_bytes) {  // NOLINT(readability-make-member-function-const): changes the file
  // Seeking fails beyond a device's end, and beyond the largest file that the file system allows.
  if (lseek(get(), static_cast<off_t>(needed_bytes), SEEK_SET) < 0) {
    throw Error(ENOSPC, "'{}' cannot hold a store of {} bytes; give a smaller --size or --store-size", path(),
                needed_bytes);
  }
  if (!is_device()) {
    if (fchmod(get(), 0600) == 0 && ftruncate(get(), 0) == 0) return;
    throw system_error(errno, fmt::format("cannot overwrite '{}'", path()));
  }
  const Probe probe = make_probe(get(), path());
  while (blkid_do_probe(probe.get()) == 0) {
    if (blkid_do_wipe(probe.get(), 0) != 0) throw Error(EIO, "cannot wipe the signatures on '{}'", path());
  }
}

Descriptor open_path(const std::string& path, bool writable) {
  struct stat status {};
  const bool found = stat(path.c_str(), &status) == 0;
  if (found && !S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode)) {
    throw Error(EINVAL, "'{}' is neither a regular file nor a block device", path);
  }
  // On a device, O_EXCL fails while it is mounted or claimed, and keeps it from being mounted.
  const int exclusive = found && S_ISBLK(status.st_mode) ? O_EXCL : 0;
  Descriptor descriptor(::open(path.c_str(), (writable ? O_RDWR : O_RDONLY) | exclusive | O_CLOEXEC));
  // The kernel lets a read-only device be opened for writing, and refuses only the writes.
  if (!writable || !descriptor || !is_read_only_device(descriptor.get())) return descriptor;
  errno = EROFS;
  return {};
}

bool is_read_only_device(int descriptor) {
  int read_only = 0;
  return FileId::of(descriptor).is_device() && ioctl(descriptor, BLKROGET, &read_only) == 0 && read_only != 0;
}

void sync_folder_of(const std::string& path) {
  const std::string folder = std::filesystem::absolute(path).parent_path();
  const Descriptor descriptor(::open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  // Some network file systems cannot sync a folder, and need not.
  if (!descriptor || (fsync(descriptor.get()) != 0 && errno != EINVAL))
    throw system_error(errno, fmt::format("cannot sync '{}'", folder));
}

}  // namespace logdisk

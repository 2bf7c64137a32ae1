// A backup's target that is a raw file or a block device.
#include <fcntl.h>
#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "cli/attachment.h"
#include "cli/backup_record.h"
#include "cli/backup_source.h"
#include "cli/backup_target.h"
#include "engine/base/error.h"
#include "engine/store/host_file.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

class FileTarget : public BackupTarget {
 public:
  FileTarget(const std::string& path, Access access, BackupSource& source) : path_(path) {
    if (::access(path.c_str(), F_OK) != 0) {
      if (errno == ENOENT && access != Access::kRead) return;
      throw system_error(errno, fmt::format("cannot open '{}'", path));
    }
    file_.emplace(access == Access::kRead ? HostFile::open(path, access) : HostFile::open_to_overwrite(path));
    const std::optional<std::string> attached = access == Access::kRead ? std::nullopt : attached_export(*file_);
    if (attached && leads_to_source(*attached, source)) throw own_export(path);
    bytes_ = static_cast<uint64_t>(lseek(file(), 0, SEEK_END));
    if (!file_->is_device()) record_ = read_backup_record(file());
    // A disk may itself hold an image, and then so does its finished backup.
    if (access != Access::kRead && file_->holds_image() && !(record_ && !record_->point.empty())) {
      throw Error(EEXIST, "'{}' is a logdisk image; serve it and give its URI, or remove it", path);
    }
    // What the host has cached says nothing about the medium.
    posix_fadvise(file(), 0, 0, POSIX_FADV_DONTNEED);
  }

  [[nodiscard]] uint64_t size() const override { return bytes_; }
  [[nodiscard]] bool is_resized() const override { return !file_ || !file_->is_device(); }
  [[nodiscard]] std::optional<BackupRecord> record() const override { return record_; }

  void read(uint64_t offset, std::span<std::byte> buffer) override {
    for (ssize_t done = 0; !buffer.empty(); offset += done, buffer = buffer.subspan(done)) {
      const int code =
          uninterrupted([&] { return done = pread(file(), buffer.data(), buffer.size(), static_cast<off_t>(offset)); });
      if (done <= 0) throw system_error(done == 0 ? ENODATA : code, fmt::format("cannot read '{}'", path_));
    }
  }

  uint64_t skip_zeroes(uint64_t offset, uint64_t end) override {
    const off_t data = lseek(file(), static_cast<off_t>(offset), SEEK_DATA);
    if (data < 0) return errno == ENXIO ? end : offset;
    return std::min<uint64_t>(data, end);
  }

  void begin(uint64_t bytes, const BackupRecord& record) override {
    if (!file_) file_.emplace(HostFile::create(path_));
    if (!is_resized()) return;
    // A crash could keep a write and lose the file's new time, so the old record must go first.
    keep(record);
    if (bytes != bytes_) check(uninterrupted([&] { return ftruncate(file(), static_cast<off_t>(bytes)); }));
  }

  void write(uint64_t offset, std::span<const std::byte> data) override {
    for (ssize_t done = 0; !data.empty(); offset += done, data = data.subspan(done)) {
      check(uninterrupted([&] { return done = pwrite(file(), data.data(), data.size(), static_cast<off_t>(offset)); }));
    }
  }

  void zero(uint64_t offset, uint64_t bytes) override {
    const int code = uninterrupted([&] {
      return fallocate(file(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, static_cast<off_t>(offset),
                       static_cast<off_t>(bytes));
    });
    // A device gives EINVAL for part of a sector.
    code == EOPNOTSUPP || code == EINVAL ? write_zeroes(offset, bytes) : check(code);
  }

  void finish(const BackupRecord& record) override {
    sync();
    if (!is_resized()) return;
    keep(record);
    sync_folder_of(path_);
  }

 private:
  [[nodiscard]] int file() const { return file_.value().get(); }

  void sync() {
    check(uninterrupted([&] { return fsync(file()); }));
  }

  void keep(const BackupRecord& record) {
    check(write_backup_record(file(), record));
    sync();
  }

  void check(int code) const {
    if (code != 0) throw system_error(code, fmt::format("cannot write to '{}'", path_));
  }

  std::string path_;
  std::optional<HostFile> file_;  // Absent until begin() if the file is new.
  uint64_t bytes_ = 0;
  std::optional<BackupRecord> record_;
};

}  // namespace

std::unique_ptr<BackupTarget> open_file_target(const std::string& path, Access access, BackupSource& source) {
  return std::make_unique<FileTarget>(path, access, source);
}

}  // namespace logdisk

// A backup's target that is a raw file or a block device.
#include <fcntl.h>
#include <fmt/core.h>
#include <sys/inotify.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <system_error>

#include "cli/attachment.h"
#include "cli/backup_record.h"
#include "cli/backup_source.h"
#include "cli/backup_target.h"
#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/store/host_file.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

class FileTarget : public BackupTarget {
 public:
  FileTarget(const std::string& path, Access access, BackupSource& source) : path_(path) {
    // The claim comes first, since merely opening the file would disturb a backup that is writing it.
    std::error_code ignored;
    if (access != Access::kRead) claim_ = claim_target(std::filesystem::weakly_canonical(path, ignored), path);
    if (::access(path.c_str(), F_OK) != 0) {
      if (errno != ENOENT || access == Access::kRead) throw system_error(errno, fmt::format("cannot open '{}'", path));
      if (std::filesystem::exists(std::filesystem::absolute(path, ignored).parent_path(), ignored)) return;
      throw Error(ENOENT, "the folder of '{}' does not exist; create it, or mount its file system", path);
    }
    file_.emplace(access == Access::kRead ? HostFile::open(path, access) : HostFile::open_to_overwrite(path));
    const std::optional<std::string> attached = access == Access::kRead ? std::nullopt : attached_export(*file_);
    if (attached && leads_to_source(*attached, source)) throw own_export(path);
    bytes_ = static_cast<uint64_t>(lseek(file(), 0, SEEK_END));
    if (!file_->is_device()) record_ = read_backup_record(file());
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
    watch_for_writers();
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
    require_undisturbed();
    if (!is_resized()) return;
    keep(record);
    sync_folder_of(path_);
  }

 private:
  [[nodiscard]] int file() const { return file_.value().get(); }

  // Locks are only advice, so another program can still open the target and write to it.
  void watch_for_writers() {
    writers_ = Descriptor(inotify_init1(IN_CLOEXEC | IN_NONBLOCK));
    inotify_add_watch(writers_.get(), file_.value().layers().front().descriptor_path().c_str(), IN_CLOSE_WRITE);
  }

  void require_undisturbed() const {
    file_.value().require_still_unused();
    if (inotify_event event{}; ::read(writers_.get(), &event, sizeof event) > 0) {
      throw Error(EBUSY, "another program opened '{}' for writing during the backup", path_);
    }
    const struct stat ours = file_.value().status();
    if (struct stat named{};
        stat(path_.c_str(), &named) != 0 || named.st_dev != ours.st_dev || named.st_ino != ours.st_ino) {
      throw Error(ESTALE, "'{}' was removed or replaced during the backup", path_);
    }
  }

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
  Descriptor claim_;
  Descriptor writers_;
  std::optional<HostFile> file_;  // Absent until begin() if the file is new.
  uint64_t bytes_ = 0;
  std::optional<BackupRecord> record_;
};

}  // namespace

std::unique_ptr<BackupTarget> open_file_target(const std::string& path, Access access, BackupSource& source) {
  return std::make_unique<FileTarget>(path, access, source);
}

}  // namespace logdisk

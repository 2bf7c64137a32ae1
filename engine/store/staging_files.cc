#include "engine/store/staging_files.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <ctime>
#include <filesystem>
#include <optional>
#include <span>
#include <string_view>
#include <system_error>
#include <thread>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/types.h"
#include "engine/store/file_id.h"
#include "engine/store/host_file.h"

namespace logdisk {
namespace {

constexpr std::string_view kStagingPrefix = "logdisk-";
// How long a file is kept once it has been found without a server. An image that seems gone may only have been renamed.
constexpr std::chrono::seconds kKeepAbandoned = std::chrono::days(7);
constexpr std::chrono::seconds kKeepWithoutImage = std::chrono::minutes(10);
// The mode of a file that was found abandoned. Its modification time says when.
constexpr mode_t kAbandonedMode = S_IRUSR;
// The caller's blocks start here, where a huge page can.
constexpr off_t kContentsOffset = kHugePageBytes;

struct ImageNote {
  uint64_t device;
  uint64_t inode;
  std::array<char, kBlockBytes - 16> path;  // Empty if the image is no regular file.
};

class StagingFile final : public SharedMemory {
 public:
  explicit StagingFile(Descriptor file) : file_(std::move(file)) {}

  Block* map(uint64_t first, size_t count) override {
    const auto bytes = static_cast<off_t>(count * kBlockBytes);
    // Without this, touching a page on a full file system would kill the server.
    if (uninterrupted([&] { return fallocate(file_.get(), 0, offset_of(first), bytes); }) != 0) return nullptr;
    return mapped_.emplace_back(map_bulk_blocks(file_.get(), offset_of(first), count)).get();
  }

  bool read(uint64_t first, std::span<Block> blocks) override {
    return std::cmp_equal(pread(file_.get(), blocks.data(), blocks.size_bytes(), offset_of(first)),
                          blocks.size_bytes());
  }

  [[nodiscard]] bool is_removed() const override {
    struct stat status {};
    return fstat(file_.get(), &status) == 0 && status.st_nlink == 0;
  }

 private:
  static off_t offset_of(uint64_t block) { return kContentsOffset + static_cast<off_t>(block * kBlockBytes); }

  Descriptor file_;
  std::vector<Blocks> mapped_;
};

// A file on a disk would come back from a power cut with some of its pages, and pass for whole.
bool is_in_memory(int file) {
  struct statfs system {};
  return fstatfs(file, &system) == 0 && system.f_type == TMPFS_MAGIC;
}

// The folder is open to all users, so a name may be a link or a pipe.
Descriptor open_private(const std::string& path, uid_t owner, struct stat& status) {
  Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK));
  const bool is_private = file && fstat(file.get(), &status) == 0 && S_ISREG(status.st_mode) &&
                          status.st_uid == owner && (status.st_mode & (S_IRWXG | S_IRWXO)) == 0;
  return is_private ? std::move(file) : Descriptor();
}

// A killed server's lock can outlast its lock on the store by a moment. A server that was fenced may still be running,
// and go on acknowledging writes.
bool await_end_of_server(int file) {
  for (int tries = 0; flock(file, LOCK_SH | LOCK_NB) != 0; ++tries) {
    if (tries == 100) return false;
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  return true;
}

bool write_note(int file, const std::string& image_path) {
  ImageNote note{};
  const std::optional<FileId> image = FileId::at(image_path);
  if (image && image->inode && image_path.size() < note.path.size()) {
    note = {image->device, *image->inode};
    std::ranges::copy(image_path, note.path.begin());
  }
  return pwrite(file, &note, sizeof note, 0) == sizeof note;
}

// False if the image's file system is merely not mounted.
bool image_is_gone(int file) {
  ImageNote note{};
  if (pread(file, &note, sizeof note - 1, 0) < 0 || note.path.front() != '/') return false;
  std::filesystem::path place = note.path.data();
  struct stat status {};
  for (; stat(place.c_str(), &status) != 0; place = place.parent_path()) {
    if (errno != ENOENT || !place.has_relative_path()) return false;
  }
  return status.st_dev == note.device && status.st_ino != note.inode;
}

void remove_if_abandoned(const std::string& path) {
  struct stat status {};
  const Descriptor file = open_private(path, geteuid(), status);
  // A new, empty file is just being made, and may not be locked yet.
  const bool is_new = status.st_size == 0 && time(nullptr) - status.st_mtime < kKeepWithoutImage.count();
  if (!file || is_new || flock(file.get(), LOCK_SH | LOCK_NB) != 0) return;
  if ((status.st_mode & ALLPERMS) != kAbandonedMode) {
    if (futimens(file.get(), nullptr) == 0) fchmod(file.get(), kAbandonedMode);
    return;
  }
  const std::chrono::seconds abandoned(time(nullptr) - status.st_mtime);
  if (abandoned > (image_is_gone(file.get()) ? kKeepWithoutImage : kKeepAbandoned)) unlink(path.c_str());
}

}  // namespace

StagingFiles::StagingFiles(const std::string& identity, const std::string& image)
    : prefix_(fmt::format("{}{}-", kStagingPrefix, identity)) {
  const char* folder = secure_getenv("LOGDISK_STAGING");
  std::error_code problem;
  // Make both paths absolute, since nbdkit changes its working folder when it becomes a daemon.
  folder_ = std::filesystem::absolute(folder != nullptr && *folder != '\0' ? folder : "/dev/shm", problem);
  if (std::filesystem::is_regular_file(image, problem)) image_path_ = std::filesystem::canonical(image, problem);
}

std::unique_ptr<SharedMemory> StagingFiles::create(uint64_t id) const {
  const std::string path = path_of(id);
  Descriptor file(::open(path.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, S_IRUSR | S_IWUSR));
  const bool ready = file && flock(file.get(), LOCK_EX) == 0 && write_note(file.get(), image_path_);
  if (ready && is_in_memory(file.get())) return std::make_unique<StagingFile>(std::move(file));
  const std::string cause = ready ? fmt::format("'{}' is not a tmpfs", folder_)
                                  : system_error(errno, fmt::format("cannot make a file in '{}'", folder_)).what();
  if (file) unlink(path.c_str());
  log(LogLevel::kWarning, fmt::format("{}, so a crash of the server can lose writes that were not flushed, and mounts "
                                      "cannot resume after one; set LOGDISK_STAGING to a folder on a tmpfs",
                                      cause));
  return nullptr;
}

std::unique_ptr<SharedMemory> StagingFiles::open(uint64_t id, uint32_t user) const {
  struct stat status {};
  Descriptor file = open_private(path_of(id), user, status);
  const bool usable = file && is_in_memory(file.get()) && await_end_of_server(file.get());
  return usable ? std::make_unique<StagingFile>(std::move(file)) : nullptr;
}

void StagingFiles::remove_all_but(uint64_t kept) const {
  std::error_code problem;
  for (std::filesystem::directory_iterator each(folder_, problem), end; each != end; each.increment(problem)) {
    const std::string name = each->path().filename();
    if (!name.starts_with(kStagingPrefix) || each->path() == path_of(kept)) continue;
    name.starts_with(prefix_) ? void(unlink(each->path().c_str())) : remove_if_abandoned(each->path());
  }
}

std::string StagingFiles::path_of(uint64_t id) const { return fmt::format("{}/{}{:016x}", folder_, prefix_, id); }

}  // namespace logdisk

// A replica in a folder. An object is written under another name, synced, and then moved into place.
#include <dirent.h>
#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <cstdio>
#include <filesystem>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <system_error>
#include <tuple>
#include <vector>

#include "engine/base/at_exit.h"
#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/store/host_file.h"
#include "replica/bucket.h"
#include "replica/bytes.h"
#include "replica/names.h"

namespace logdisk::replica {
namespace {

namespace fs = std::filesystem;

// Small enough for a cap on bandwidth to be even.
constexpr uint64_t kChunkBytes = 256 * kKiB;
constexpr std::string_view kUnfinished = "unfinished";
// The folder may have files of others, which must never be removed.
constexpr std::string_view kUnfinishedPrefix = "logdisk-object-";

class FolderBucket final : public Bucket {
 public:
  FolderBucket(const std::string& path, Meter& meter) : root_(path), meter_(meter) {}

  // Nothing else makes folders, so a disk that is unmounted later gives errors rather than a second replica.
  void prepare() override {
    make_folder(root_);
    for (const std::string_view folder : {kHeads, kPacks, kHolds, kUnfinished}) make_folder(root_ / folder);
  }

  bool put(const std::string& name, ByteSpan bytes, Put mode) override {
    meter_.begin_request();
    if (!tidied_.exchange(true)) remove_abandoned();
    // A copy of a replica may lack its empty folders.
    if (access((root_ / kHeads).c_str(), F_OK) == 0) {
      for (const fs::path& folder : {root_ / kUnfinished, (root_ / name).parent_path()}) make_folder(folder);
    }
    std::string unfinished = root_ / kUnfinished / fmt::format("{}XXXXXX", kUnfinishedPrefix);
    const Descriptor file(mkostemp(unfinished.data(), O_CLOEXEC));
    if (!file) throw failure("write in", root_);
    const AtExit tidy([&] { unlink(unfinished.c_str()); });
    give_to_owner(file);
    write_all(file, bytes, root_ / name);
    if (!move_into_place(unfinished, root_ / name, mode)) return false;
    sync_name(root_ / name);
    return true;
  }

  std::optional<Bytes> get(const std::string& name, ByteRange range) override {
    meter_.begin_request();
    const fs::path path = root_ / name;
    const Descriptor root = require_root();
    const Descriptor file(openat(root.get(), name.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
    if (!file && errno == ENOENT) return std::nullopt;
    struct stat status {};
    if (!file || fstat(file.get(), &status) != 0) throw failure("read", path);
    Bytes bytes(std::min(range.bytes, excess(status.st_size, range.offset)));
    for (size_t done = 0; done < bytes.size();) {
      const ssize_t count = pread(file.get(), &bytes[done], std::min(kChunkBytes, bytes.size() - done),
                                  static_cast<off_t>(range.offset + done));
      if (count < 0 && errno == EINTR) continue;
      if (count < 0) throw failure("read", path);
      if (count == 0) bytes.resize(done);
      done += count;
      meter_.count(0, count);
    }
    return bytes;
  }

  std::vector<Listed> list(const std::string& folder) override {
    meter_.begin_request();
    const Descriptor root = folder == kHeads ? open_root() : require_root();
    if (!root) return {};
    const int number = openat(root.get(), folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (number < 0 && errno == ENOENT) return {};
    DIR* const entries = number < 0 ? nullptr : fdopendir(number);
    const AtExit tidy([&] { entries != nullptr ? closedir(entries) : close(number); });
    if (entries == nullptr) throw failure("list", root_ / folder);
    std::vector<Listed> found;
    for (;;) {
      errno = 0;
      const dirent* const entry = readdir(entries);  // NOLINT(concurrency-mt-unsafe): the stream is not shared.
      if (entry == nullptr && errno == 0) return found;
      struct stat status {};
      if (entry == nullptr || (fstatat(number, entry->d_name, &status, 0) != 0 && errno != ENOENT))
        throw failure("list", root_ / folder);
      if (S_ISREG(status.st_mode))
        found.push_back({folder + '/' + entry->d_name, static_cast<uint64_t>(status.st_size)});
    }
  }

  void remove(std::span<const std::string> names) override {
    meter_.begin_request();
    const Descriptor root = require_root();
    for (const std::string& name : names) {
      meter_.count(0, 0);
      if (unlinkat(root.get(), name.c_str(), 0) != 0 && errno != ENOENT) throw failure("remove", root_ / name);
    }
  }

 private:
  // Empty unless there is a replica. Looking through it tells a missing object from a mount that is away for a moment.
  [[nodiscard]] Descriptor open_root() const {
    Descriptor root(open(root_.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
    if (root && faccessat(root.get(), std::string(kHeads).c_str(), F_OK, 0) == 0) return root;
    if (errno == ENOTDIR)
      throw Error(ENOTDIR, "'{}' cannot be a replica, since it is a file; give a folder or s3://BUCKET/PREFIX",
                  root_.string());
    if (errno != ENOENT) throw failure("open", root_);
    return {};
  }

  [[nodiscard]] Descriptor require_root() const {
    if (Descriptor root = open_root()) return root;
    throw Error(ENOENT, "there is no replica at '{}'; mount or put it back", root_.string());
  }

  static Error failure(std::string_view action, const fs::path& path, int code = errno) {
    return {code == ENOENT ? ENOENT : EREMOTEIO,
            "{}; see that the replica's disk is mounted, has room, and is open to this user",
            system_error(code, fmt::format("cannot {} '{}'", action, path.string())).what()};
  }

  static void sync_name(const fs::path& path) try { sync_folder_of(path); } catch (const Error& error) {
    throw failure("sync", path.parent_path(), error.code());
  }

  void make_folder(const fs::path& path) const {
    if (mkdir(path.c_str(), S_IRWXU) == 0) {
      const Descriptor made(open(path.c_str(), O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));
      give_to_owner(made);
      sync_name(path);
    } else if (errno != EEXIST) {
      throw failure("make the folder", path);
    }
  }

  // What root adds must be open to the server whose replica it is. A file system without owners refuses this.
  void give_to_owner(const Descriptor& file) const {
    if (struct stat folder{}; geteuid() == 0 && stat(root_.c_str(), &folder) == 0 && folder.st_uid != 0)
      std::ignore = fchown(file.get(), folder.st_uid, folder.st_gid);
  }

  void write_all(const Descriptor& file, ByteSpan bytes, const fs::path& path) {
    while (!bytes.empty()) {
      const ssize_t count = write(file.get(), bytes.data(), std::min(kChunkBytes, bytes.size()));
      if (count < 0 && errno == EINTR) continue;
      if (count < 0) throw failure("write", path);
      bytes = bytes.subspan(count);
      meter_.count(count, 0);
    }
    if (fdatasync(file.get()) != 0) throw failure("write", path);
    posix_fadvise(file.get(), 0, 0, POSIX_FADV_DONTNEED);
  }

  // NFS has only links for this, and exFAT only the flag. With neither, the writer's test finds that out.
  static bool move_into_place(const std::string& from, const fs::path& to, Put mode) {
    if (mode == Put::kIfAbsent) {
      if (renameat2(AT_FDCWD, from.c_str(), AT_FDCWD, to.c_str(), RENAME_NOREPLACE) == 0) return true;
      if (errno != EEXIST && link(from.c_str(), to.c_str()) == 0) return true;
      if (errno == EEXIST) return false;
      if (errno != EPERM && errno != ENOTSUP && errno != ENOSYS) throw failure("write", to);
    }
    if (std::rename(from.c_str(), to.c_str()) != 0) throw failure("write", to);
    return true;
  }

  // What killed writers left. A living one that loses its file only gets an error.
  void remove_abandoned() const {
    const auto limit = fs::file_time_type::clock::now() - std::chrono::minutes(10);
    std::error_code ignored;
    for (fs::directory_iterator each(root_ / kUnfinished, ignored), end; each != end; each.increment(ignored)) {
      if (each->path().filename().string().starts_with(kUnfinishedPrefix) && each->last_write_time(ignored) < limit)
        unlink(each->path().c_str());
    }
  }

  const fs::path root_;
  Meter& meter_;
  std::atomic<bool> tidied_ = false;
};

}  // namespace

std::unique_ptr<Bucket> open_folder_bucket(const std::string& path, Meter& meter) {
  return std::make_unique<FolderBucket>(path, meter);
}

}  // namespace logdisk::replica

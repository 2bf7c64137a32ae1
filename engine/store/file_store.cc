#include "engine/store/file_store.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include <array>
#include <atomic>
#include <cerrno>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <utility>

#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/store/batch_io.h"
#include "engine/store/file_id.h"
#include "engine/store/host_file.h"
#include "engine/store/location.h"
#include "engine/store/ring_queue.h"
#include "engine/store/store_watch.h"

namespace logdisk {
namespace {

class FileStore final : public Store {
 public:
  explicit FileStore(HostFile file) : file_(std::move(file)) {
    if (const int code = file_.use_direct_io()) {
      log(LogLevel::kWarning,
          fmt::format("{}; going through the host's cache", system_error(code, "O_DIRECT is refused").what()));
    }
  }

  void read(std::span<const Transfer> batch) override { io_.run(file_.get(), BatchIo::Kind::kRead, batch); }

  std::unique_ptr<ReadQueue> make_read_queue() override { return make_ring_queue(file_.get()); }

  void write(std::span<const Transfer> batch, WriteMode mode) override {
    const auto kind = mode == WriteMode::kDurable ? BatchIo::Kind::kDurableWrite : BatchIo::Kind::kWrite;
    const StoreWatch::Change change(watch_);
    io_.run(file_.get(), kind, batch);
    watch_.wrote(batch);
  }

  void sync() override {
    watch_.require_intact();
    const int code = uninterrupted([&] { return fdatasync(file_.get()); });
    const bool read_only_medium = !writable() && (code == EINVAL || code == EROFS);
    if (code != 0 && !read_only_medium) throw system_error(code, "cannot sync the store");
  }

  bool allocate(uint64_t offset, uint64_t bytes) override {
    if (file_.is_device()) return true;
    watch_.require_intact();
    // Check with FIEMAP first, since fallocate waits for the writes in flight even if it has nothing to do.
    const HostFile::Backing backing = file_.backing_of(offset, bytes);
    if (backing == HostFile::Backing::kOwn) return true;
    // Overwriting an extent that another file shares needs new space.
    int code = backing == HostFile::Backing::kShared ? change_allocation(FALLOC_FL_UNSHARE_RANGE, offset, bytes) : 0;
    if (code == 0 || code == EOPNOTSUPP) code = change_allocation(0, offset, bytes);
    if (code == ENOSPC || code == EDQUOT) return false;
    if (code == EOPNOTSUPP && !cannot_allocate_.exchange(true)) {
      log(LogLevel::kWarning, "this file system cannot reserve space; if it fills up, writes fail until a restart");
    }
    if (code != 0 && code != EOPNOTSUPP) throw system_error(code, "cannot allocate space for the store");
    return true;
  }

  void discard(uint64_t offset, uint64_t bytes) override {
    const StoreWatch::Change change(watch_);
    watch_.forget(offset, bytes);
    std::array<uint64_t, 2> range{offset, bytes};
    const int code = file_.is_device() ? uninterrupted([&] { return ioctl(file_.get(), BLKDISCARD, range.data()); })
                                       : change_allocation(FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, bytes);
    // Punching a hole can need a metadata block that a full host lacks. The range then merely stays allocated.
    if (code != 0 && code != EOPNOTSUPP && code != ENOSPC) throw system_error(code, "cannot discard in the store");
  }

  void grow(uint64_t bytes) override {
    watch_.require_intact();
    if (bytes > size()) extend(bytes);
    watch_.expect_size(bytes);
  }

  StoreWatch* watch() override { return &watch_; }

  [[nodiscard]] Identity identity() const override {
    const FileId file = FileId::of(file_.get());
    // A restart of the host can change the number of a device, but not of an inode.
    if (file.is_device()) return {file.text(), "device", false};
    struct statx status {};
    statx(file_.get(), "", AT_EMPTY_PATH, STATX_BTIME, &status);
    return {file.text(), fmt::format("{} {} {}", *file.inode, status.stx_btime.tv_sec, status.stx_btime.tv_nsec)};
  }

  uint64_t size() override {
    const off_t end = lseek(file_.get(), 0, SEEK_END);
    if (end < 0) throw system_error(errno, "cannot find the store's size");
    return end;
  }

  uint64_t host_bytes() override { return file_.is_device() ? size() : file_.status().st_blocks * 512; }
  [[nodiscard]] bool writable() const override { return file_.writable(); }
  // The first write to a file's preallocated space makes the file system commit its own metadata too.
  [[nodiscard]] bool first_write_is_slow() const override { return !file_.is_device(); }

 private:
  void extend(uint64_t bytes) {
    if (file_.is_device()) {
      throw Error(ENOSPC, "the device has {} bytes and the store needs {}; use a larger device or smaller sizes",
                  size(), bytes);
    }
    if (const int code = uninterrupted([&] { return ftruncate(file_.get(), static_cast<off_t>(bytes)); })) {
      throw Error(code, "{}; give a smaller --size or --store-size",
                  system_error(code, fmt::format("this file system cannot hold a file of {} bytes", bytes)).what());
    }
  }

  int change_allocation(int mode, uint64_t offset, uint64_t bytes) {
    return uninterrupted(
        [&] { return fallocate(file_.get(), mode, static_cast<off_t>(offset), static_cast<off_t>(bytes)); });
  }

  HostFile file_;
  StoreWatch watch_{file_};
  BatchIo io_;
  std::atomic<bool> cannot_allocate_ = false;
};

std::unique_ptr<Store> create_new_file(const std::string& path, uint64_t bytes) {
  auto store = std::make_unique<FileStore>(HostFile::create(path));
  try {
    store->grow(bytes);
    sync_folder_of(path);
  } catch (const Error&) {
    unlink(path.c_str());
    throw;
  }
  return store;
}

}  // namespace

std::unique_ptr<Store> open_file_store(const std::string& path, const OpenOptions& options) {
  if (options.takeover) throw Error(EINVAL, "only an rbd: image can be taken over; stop the server of '{}'", path);
  return std::make_unique<FileStore>(HostFile::open(path, options.access));
}

std::unique_ptr<Store> create_file_store(const std::string& path, uint64_t bytes, bool force) {
  if (access(path.c_str(), F_OK) != 0) return create_new_file(path, bytes);
  HostFile file = HostFile::open_to_overwrite(path);
  if (!force && !file.is_device()) throw Error(EEXIST, "'{}' already exists; use --force to overwrite it", path);
  if (const std::string found = force ? "" : file.signature(); !found.empty()) {
    throw Error(EEXIST, "'{}' holds {}; use --force to overwrite it", path, found);
  }
  file.erase(bytes);
  auto store = std::make_unique<FileStore>(std::move(file));
  store->grow(bytes);
  return store;
}

}  // namespace logdisk

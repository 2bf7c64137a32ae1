#include "engine/store/log_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <filesystem>
#include <span>
#include <string_view>
#include <system_error>
#include <tuple>
#include <utility>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/retry.h"
#include "engine/base/types.h"
#include "engine/base/units.h"
#include "engine/store/batch_io.h"
#include "engine/store/host_file.h"
#include "engine/store/store.h"

namespace logdisk {
namespace {

class LogFile final : public LogDevice {
 public:
  explicit LogFile(HostFile file) : file_(std::move(file)), bytes_(measure()) {}

  [[nodiscard]] uint64_t blocks() const override { return bytes_ / kBlockBytes; }

  void read(uint64_t first, std::span<Block> blocks) override { transfer(BatchIo::Kind::kRead, first, blocks); }

  void write(uint64_t first, std::span<Block> blocks) override {
    if (!file_.writable()) throw failure(file_.write_refusal() != 0 ? file_.write_refusal() : EROFS, "write");
    // Not earlier, since the search for signatures cannot read directly. Durable writes work without it too.
    if (!std::exchange(has_written_, true)) std::ignore = file_.use_direct_io();
    transfer(BatchIo::Kind::kDurableWrite, first, blocks);
    if (file_.is_device()) return;
    // Writes to such a file succeed, but no recovery would find them.
    const struct stat status = file_.status();
    if (status.st_nlink == 0) throw Error(EIO, "'{}' was removed", file_.path());
    if (static_cast<uint64_t>(status.st_size) < bytes_) throw Error(EIO, "'{}' was truncated", file_.path());
  }

  void sync() override {
    if (const int code = uninterrupted([&] { return fsync(file_.get()); })) throw failure(code, "sync");
  }

  void require_spare(bool was_log) override {
    file_.require_still_unused();
    if (const std::string found = foreign_contents(was_log); !found.empty()) {
      throw Error(EEXIST, "the log device '{}' holds {}; name another, or {} if you can spare that", file_.path(),
                  found, file_.is_device() ? "erase it with `wipefs --all`" : "remove it");
    }
  }

  void allocate(uint64_t bytes) override {
    const uint64_t wanted = bytes_ != 0 || file_.is_device() ? bytes_ : bytes;
    if (const uint64_t least = file_.is_device() ? kLeastLogDeviceBytes : kLeastLogBytes; wanted < least) {
      throw Error(EINVAL, "the log device '{}' has only {} bytes; name one of at least {}, or a missing file",
                  file_.path(), wanted, format_size(least));
    }
    if (file_.is_device()) return;
    const auto length = static_cast<off_t>(wanted);
    int code = uninterrupted([&] { return fallocate(file_.get(), 0, 0, length); });
    if (code == EOPNOTSUPP) code = uninterrupted([&] { return ftruncate(file_.get(), length); });
    if (code != 0) {
      // A failed fallocate keeps what it got.
      if (bytes_ == 0) std::ignore = ftruncate(file_.get(), 0);
      throw Error(code, "{}; free some space there, or {}",
                  failure(code, fmt::format("set {} aside for", format_size(wanted))).what(),
                  bytes_ == 0 ? "give a smaller log-size=" : "name another");
    }
    bytes_ = wanted;
    // It will hold clients' data. Only its owner can change its mode, and may have chosen one that lets this user in.
    std::ignore = fchmod(file_.get(), 0600);
    sync_folder_of(file_.path());
    warn_if_in_memory();
  }

 private:
  [[nodiscard]] Error failure(int code, std::string_view verb) const {
    return system_error(code, fmt::format("cannot {} the log device '{}'", verb, file_.path()));
  }

  [[nodiscard]] uint64_t measure() const {
    const off_t end = lseek(file_.get(), 0, SEEK_END);
    if (end < 0) throw failure(errno, "find the size of");
    return end;
  }

  void transfer(BatchIo::Kind kind, uint64_t first, std::span<Block> blocks) {
    const Transfer whole{first * kBlockBytes, blocks.front().data(), blocks.size_bytes()};
    try {
      io_.run(file_.get(), kind, {&whole, 1});
    } catch (const Error& error) {
      throw failure(error.code(), kind == BatchIo::Kind::kRead ? "read" : "write");
    }
  }

  // A new device may read as noise, so only a signature counts there. A file has no such excuse.
  std::string foreign_contents(bool was_log) {
    // Some formats leave a device's first block alone, so it may have been given one since it was a log.
    if (was_log) return file_.is_device() ? file_.foreign_signature() : "";
    const std::string found = bytes_ != 0 ? file_.signature() : "";
    return !found.empty() || file_.is_device() || is_all_zeroes() ? found : "other data";
  }

  bool is_all_zeroes() {
    constexpr uint64_t kWindowBlocks = 256;
    const Blocks window = make_blocks(kWindowBlocks);
    for (off_t at = 0; (at = lseek(file_.get(), at, SEEK_DATA)) >= 0;) {
      at -= at % static_cast<off_t>(kBlockBytes);
      const ssize_t got = pread(file_.get(), window.get(), kWindowBlocks * kBlockBytes, at);
      if (got <= 0) throw failure(got < 0 ? errno : EIO, "read");
      const std::span<const std::byte> bytes(window[0].data(), got);
      if (std::ranges::any_of(bytes, [](std::byte value) { return value != std::byte{}; })) return false;
      at += got;
    }
    if (errno != ENXIO) throw failure(errno, "read");
    return true;
  }

  void warn_if_in_memory() const {
    struct statfs system {};
    if (fstatfs(file_.get(), &system) != 0 || (system.f_type != TMPFS_MAGIC && system.f_type != RAMFS_MAGIC)) return;
    log(LogLevel::kWarning,
        fmt::format("the log device '{}' is in memory, so a power cut loses the last seconds of flushed writes; "
                    "put it on an SSD",
                    file_.path()));
  }

  HostFile file_;
  uint64_t bytes_;
  bool has_written_ = false;
  BatchIo io_;
};

}  // namespace

std::unique_ptr<LogDevice> open_log_file(const std::string& path, Access access) {
  try {
    return std::make_unique<LogFile>(retry_while_busy([&] { return HostFile::open(path, access); }));
  } catch (const Error& error) {
    if (error.code() == ENOENT) throw Error(ENOENT, "'{}' does not exist", path);
    throw Error(error.code(), "the log device is refused: {}{}", error.cause(),
                error.code() == EBUSY ? "; give each image one of its own that nothing else uses"
                                      : "; name a file or a block device that this user may write");
  }
}

std::unique_ptr<LogDevice> create_log_file(const std::string& path, uint64_t bytes) {
  // A file under /dev would be in memory, and hide the device when that comes.
  if (std::error_code ignored;
      (path.starts_with("/dev/") && !path.starts_with("/dev/shm/")) || std::filesystem::is_symlink(path, ignored)) {
    throw Error(ENOENT,
                "the log device '{}' does not exist; attach it, correct log-device=, or let a service see it by "
                "PrivateDevices=no",
                path);
  }
  std::unique_ptr<LogDevice> device;
  try {
    device = std::make_unique<LogFile>(HostFile::create(path));
  } catch (const Error& error) {
    throw Error(error.code(), "{}; give log-device= a path in a folder that this user may write{}", error.cause(),
                error.code() == EROFS ? ", and that a service has in ReadWritePaths=" : "");
  }
  try {
    device->allocate(bytes);
  } catch (const Error&) {
    unlink(path.c_str());
    throw;
  }
  return device;
}

}  // namespace logdisk

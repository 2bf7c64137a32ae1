// A base that is a raw file or a block device.
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <system_error>
#include <utility>
#include <vector>

#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/format/checksum.h"
#include "engine/store/base_source.h"
#include "engine/store/host_lock.h"
#include "engine/store/layers.h"

namespace logdisk {
namespace {

Error last_error() { return {errno, "{}", std::generic_category().message(errno)}; }

// It reads through the host's page cache, so that all the images made from one base share their copy of it.
class FileSource final : public BaseSource {
 public:
  explicit FileSource(const std::string& path) {
    // O_NONBLOCK keeps a FIFO from holding up the open.
    Descriptor opened(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY));
    struct stat status {};
    if (!opened || fstat(opened.get(), &status) != 0) throw last_error();
    if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
      throw Error(EINVAL, "it is neither a file nor a block device");
    layers_ = layers_from(path, std::move(opened), false);
    // A reader's lock keeps logdisk's commands and QEMU from writing to it meanwhile.
    lock_layers(layers_, false);
  }

  Stamp stamp() override {
    struct stat status {};
    if (fstat(file(), &status) != 0) throw last_error();
    if (S_ISBLK(status.st_mode)) return {static_cast<uint64_t>(std::max<off_t>(0, lseek(file(), 0, SEEK_END)))};
    const std::array<uint64_t, 2> id{status.st_dev, status.st_ino};
    const std::chrono::nanoseconds modified =
        std::chrono::seconds(status.st_mtim.tv_sec) + std::chrono::nanoseconds(status.st_mtim.tv_nsec);
    return {static_cast<uint64_t>(status.st_size), modified.count(), hash_of(std::as_bytes(std::span(id))) | 1};
  }

  void read(uint64_t offset, std::span<std::byte> buffer) override {
    for (size_t done = 0; done < buffer.size();) {
      const ssize_t count = pread(file(), &buffer[done], buffer.size() - done, static_cast<off_t>(offset + done));
      if (count < 0 && errno != EINTR) throw last_error();
      if (count == 0) throw Error(EIO, "it has been cut short");
      done += std::max<ssize_t>(count, 0);
    }
  }

  uint64_t skip_holes(uint64_t offset, uint64_t end) override {
    const off_t data = lseek(file(), static_cast<off_t>(offset), SEEK_DATA);
    if (data < 0) return errno == ENXIO ? end : offset;
    return std::clamp<uint64_t>(data, offset, end);
  }

 private:
  [[nodiscard]] int file() const { return layers_.front().descriptor.get(); }

  std::vector<Layer> layers_;
};

}  // namespace

std::unique_ptr<BaseSource> open_file_source(const std::string& path) { return std::make_unique<FileSource>(path); }

}  // namespace logdisk

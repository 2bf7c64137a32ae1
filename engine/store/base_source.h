// The ways of reading a base. Private to engine/store/.
#pragma once

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <string>

#include "engine/base/types.h"

namespace logdisk {

// The code of a read that the source answered with an error. It stays usable.
inline constexpr int kRangeUnreadable = EBADMSG;

// Any thread may call. A failure throws Error with only the cause, and may leave the object useless.
class BaseSource {
 public:
  // What is cheap to ask after every read. For anything but a file, only `bytes` is known.
  struct Stamp {
    uint64_t bytes = 0;
    int64_t modified_nanoseconds = 0;
    uint64_t file = 0;

    friend bool operator==(const Stamp&, const Stamp&) = default;
  };

  virtual ~BaseSource() = default;

  virtual Stamp stamp() = 0;
  // The range must lie within the source.
  virtual void read(uint64_t offset, std::span<std::byte> buffer) = 0;
  // The first offset in [offset, end) that may have data, or `end`.
  virtual uint64_t skip_holes(uint64_t offset, uint64_t end) = 0;
};

std::unique_ptr<BaseSource> open_file_source(const std::string& path);
std::unique_ptr<BaseSource> open_nbd_source(const std::string& uri);

}  // namespace logdisk

// An image's sizes as users see them. engine/format/geometry.h has their limits and defaults.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "engine/base/types.h"

namespace logdisk {

// A write of up to this size is logged as one request, so a crash keeps all of it or none.
inline constexpr uint64_t kAtomicBytes = 4 * kMiB;

inline constexpr uint64_t kMaxSegments = uint64_t{1} << 22;

// What a user asked for. An absent size gets its default.
struct SizeRequest {
  std::optional<uint64_t> disk_bytes;
  std::optional<uint64_t> store_bytes;
  std::optional<uint64_t> segment_bytes;
  bool exact = false;  // Whether disk_bytes is kept as it is, rather than rounded up to whole blocks.
};

struct ImageSizes {
  uint64_t disk_bytes = 0;
  uint64_t store_bytes = 0;
  uint64_t segment_bytes = 0;

  [[nodiscard]] uint64_t largest_store_bytes() const { return kMaxSegments * segment_bytes; }
  // The last words of a remedy for a full store.
  [[nodiscard]] std::string_view how_to_get_room() const {
    return store_bytes < largest_store_bytes() ? "use `logdisk resize --store-size`"
                                               : "copy the disk to a new image, since this store can grow no further";
  }
};

}  // namespace logdisk

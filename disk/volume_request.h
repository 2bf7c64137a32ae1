// What a user asks of a named volume.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "engine/base/sizes.h"

namespace logdisk {

struct VolumeRequest {
  std::string name;
  SizeRequest size;                     // Only a volume that exists may come with a size for the store.
  std::optional<std::string> source;    // The export to clone, in place of a size. A time in it must be exact.
  std::optional<uint64_t> quota_bytes;  // Zero for no limit.
};

}  // namespace logdisk

// Sizes and durations as people type and read them. The parsers throw EINVAL with an example.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "engine/base/clock.h"
#include "engine/base/types.h"

namespace logdisk {

// "4096", "10G", "10 GiB", "1.5t". Every unit is a power of 1024, GB too. Fractions of a byte are dropped.
uint64_t parse_size(std::string_view text);
std::string format_size(uint64_t bytes);
// "bytes 0 to 4095 (4.0 KiB)".
std::string format_range(ByteRange range);

// "10s", "1h30m", "7 days", "0".
Duration parse_duration(std::string_view text);

}  // namespace logdisk

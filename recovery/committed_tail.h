// Continues the log's tail with the commits on a log device.
#pragma once

#include <string>

#include "engine/format/commit_format.h"
#include "engine/log/inheritance.h"
#include "engine/store/log_device.h"
#include "recovery/header.h"
#include "recovery/log_reader.h"

namespace logdisk {

struct Committed {
  Inheritance inheritance;
  std::string shortfall;  // Why some flushed writes may be missing from it, or empty.
};

// Extends `tail` as far as the commits lead without a gap, and returns what the store lacks. Writes nothing.
// Throws if the device cannot be read at all.
Committed continue_tail(Tail& tail, LogDevice& device, const DeviceHead& head, const Header& header);

}  // namespace logdisk

// A log device on a file or a block device.
#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "engine/store/location.h"
#include "engine/store/log_device.h"

namespace logdisk {

// It stays locked until it is destroyed. Throws EBUSY if it is in use and ENOENT if it is missing.
std::unique_ptr<LogDevice> open_log_file(const std::string& path, Access access);

// Leaves no file behind if it fails.
std::unique_ptr<LogDevice> create_log_file(const std::string& path, uint64_t bytes);

}  // namespace logdisk

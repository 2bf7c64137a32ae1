// The store as a sparse file or a block device. store.h has the contracts.
#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "engine/store/location.h"
#include "engine/store/store.h"

namespace logdisk {

std::unique_ptr<Store> open_file_store(const std::string& path, const OpenOptions& options);
std::unique_ptr<Store> create_file_store(const std::string& path, uint64_t bytes, bool force);

}  // namespace logdisk

// What the host says of an open file or device: whether its name still leads to it, and whether it can be written.
#pragma once

#include "engine/store/host_file.h"
#include "engine/store/location.h"

namespace logdisk {

// Reads none of the contents, so it cannot tell a truncation or an overwrite.
StoreCondition condition_of(const HostFile& file);

}  // namespace logdisk

// Reads blocks that lie near one another in few I/Os.
#pragma once

#include <cstdint>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/store/bridging.h"
#include "engine/store/store.h"

namespace logdisk {

using Destination = std::pair<Pba, Block*>;

// Returns false on a read error, without saying which block failed. The caller can then try each block alone.
[[nodiscard]] bool read_scattered(Store& store, std::vector<Destination> blocks, Bridging bridging);

}  // namespace logdisk

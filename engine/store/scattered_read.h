// Reads blocks that lie near one another in few I/Os.
#pragma once

#include <cstdint>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/store/store.h"

namespace logdisk {

using Destination = std::pair<Pba, Block*>;

// Which gaps between wanted blocks are read too, to save an I/O: the shortest first, up to `longest_gap` blocks, until
// the mean I/O has `mean_blocks`.
struct Bridging {
  uint64_t longest_gap;
  uint64_t mean_blocks = UINT32_MAX;
};

// For a client that waits. A gap of one block is usually a record's summary.
inline constexpr Bridging kBridgeSummaries{1};
// For the cleaner, which must leave the I/Os of a capped volume to clients.
inline constexpr Bridging kBridgeFreely{32};
// For bulk reads. A cloud volume caps I/Os and bytes separately, and both caps are reached at about 44 KiB for each
// I/O.
inline constexpr Bridging kBridgeEvenly{32, 11};

// Returns false on a read error, without saying which block failed. The caller can then try each block alone.
[[nodiscard]] bool read_scattered(Store& store, std::vector<Destination> blocks, Bridging bridging);

}  // namespace logdisk

// Reads the blocks of many pieces in few requests.
#pragma once

#include <cstddef>
#include <vector>

#include "replica/archive.h"
#include "replica/format.h"

namespace logdisk::replica {

// Blocks that have data, and the memory for them.
struct Wanted {
  Piece piece;
  std::byte* into;  // Null to only verify them.
};

// Near units share a request, and requests run in parallel. Failures are Archive's.
void fetch_blocks(Archive& archive, std::vector<Wanted> wanted);

}  // namespace logdisk::replica

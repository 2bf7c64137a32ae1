// Finds the versions that only forks keep, and that no clone needs: each has overwritten the block, and has no point
// from before that. It only looks, so it may be rehearsed in PageTree::load().
#pragma once

#include <vector>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/tables/tables.h"

namespace logdisk {

// The kRelease entries for the group of blocks at `group`: for its volume's own versions, and for those of its origins
// that it hides. Each group is Timelines::kGroupBlocks long.
std::vector<Entry> find_unneeded(Tables& tables, Lba group);

}  // namespace logdisk

// Counts what all views show, block by block, without the shortcuts that the engine takes.
#pragma once

#include "testing/rig.h"

namespace logdisk {

// Call once the pruner has nothing left to do. Throws std::logic_error if the store keeps a block that no view shows,
// if a remnant has no clone, or if a count of shared blocks is wrong.
void require_nothing_wasted(Rig& rig);

}  // namespace logdisk

// The liveness check, for when all faults have stopped: safety checks alone would pass a disk that is stuck.
#pragma once

#include "testing/rig.h"

namespace logdisk {

// Deletes every volume and point, without a restart, and then requires as much data to fit as in a new image of the
// same sizes. Throws std::logic_error if not. The disk's contents are lost.
void require_no_dead_end(Rig& rig);

}  // namespace logdisk

// Gives the host space of spare segments back.
#pragma once

#include "engine/engine.h"

namespace logdisk {

// Discards some of the free segments beyond the first `keep`, and returns how many. Call with the cleaner's turn.
uint64_t return_segments(Engine& engine, Lock& lock, uint64_t keep);

}  // namespace logdisk

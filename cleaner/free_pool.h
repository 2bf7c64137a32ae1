// Looks after the free segments' host space: writes them in advance where that speeds up syncs,
// and gives back those that are spare. Call with the cleaner's turn. Both return how many segments they handled.
#pragma once

#include "engine/engine.h"

namespace logdisk {

// A file system must commit its own journal when a sync covers blocks that were allocated but never written.
// So this fills the log's next few segments with zeroes, if they are new.
uint64_t prime_segments(Engine& engine, Lock& lock);

// Discards some of the free segments beyond the first `keep`.
uint64_t return_segments(Engine& engine, Lock& lock, uint64_t keep);

}  // namespace logdisk

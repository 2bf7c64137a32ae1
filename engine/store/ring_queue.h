// A ReadQueue on an io_uring of its own.
#pragma once

#include <memory>

#include "engine/store/store.h"

namespace logdisk {

// Null if no ring is to be had.
std::unique_ptr<ReadQueue> make_ring_queue(int descriptor);

}  // namespace logdisk

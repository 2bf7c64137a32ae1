// A tiny image that holds every structure of the format, for the fuzzers to start from.
#pragma once

#include "testing/sim_store.h"

namespace logdisk {

// It has snapshots, past versions, cleaned segments, and a tail with every kind of entry.
std::unique_ptr<SimStore> copy_of_sample();

}  // namespace logdisk

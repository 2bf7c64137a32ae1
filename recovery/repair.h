// Rebuilds an image's tables from whatever is left of its checkpoint and its log.
//
// Sound pages are kept. Blocks in lost map pages come from the newest summary that names them. Owners and
// counts are derived afresh. The result is one ordinary checkpoint, so it can be run again after a crash.
// Only blocks that Recount::free_reserve() had to move are at risk then.
#pragma once

#include "engine/progress.h"
#include "engine/store.h"
#include "recovery/range_set.h"

namespace logdisk {

struct RepairReport {
  std::vector<std::string> findings;
  // These may hold older data than was last written, or data that was trimmed, or zeroes in place of data.
  RangeSet unvouched;
  bool snapshots_harmed = false;
};

// The store must not be in use. The rebuilt pages stay in memory until the end, whatever `cache_bytes` is.
RepairReport repair(Store& store, const std::string& name, uint64_t cache_bytes, const Progress& progress);

}  // namespace logdisk

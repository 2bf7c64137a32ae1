// Rebuilds an image's tables from whatever is left of its checkpoint and its log.
//
// Sound pages are kept. Blocks in lost map pages come from the newest summary that names them. Owners and
// counts are derived afresh. The result is one ordinary checkpoint, and nothing that it was derived from is
// overwritten before that is durable. So a repair that is interrupted has either changed nothing or finished.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <vector>

#include "engine/base/progress.h"
#include "engine/store/annex.h"
#include "engine/store/store.h"
#include "recovery/range_set.h"

namespace logdisk {

struct RepairReport {
  std::vector<std::string> findings;
  // Blocks that repair cannot vouch for: they may hold older data than was last written, trimmed data, or zeroes.
  RangeSet unvouched;
  std::map<std::string, RangeSet> unvouched_in_volumes;
  bool snapshots_harmed = false;
};

// Copies into the store the flushed writes that only its log device has. Call it before repair(), which starts the log
// anew. Throws ENOMEDIUM if that cannot be done, unless the loss is accepted.
void store_commits(Store& store, Annex& annex, const std::string& name, bool accept_loss);

// The store must not be in use. The rebuilt pages stay in memory until the end, whatever `cache_bytes` is.
// `announce` gets the report before the repair takes effect, since afterwards nothing can tell what was in doubt.
void repair(Store& store, const std::string& name, uint64_t cache_bytes, const Progress& progress,
            const std::function<void(const RepairReport&)>& announce);

}  // namespace logdisk

// Where a sequential reader is, or will be. Private to disk/.
#pragma once

#include <cstdint>

#include "engine/base/types.h"
#include "engine/engine.h"

namespace logdisk {

struct ScanPosition {
  [[nodiscard]] ScanPosition moved_to(uint64_t other) const { return {view, start, other, limit}; }
  // A long scan bypasses the block cache, which it would only churn.
  [[nodiscard]] Caching caching() const { return offset - start < 64 * kMiB ? Caching::kKeep : Caching::kPass; }

  View view;
  uint64_t start = 0;  // Where the scan began.
  uint64_t offset = 0;
  uint64_t limit = 0;  // The view's size, in whole blocks.
};

}  // namespace logdisk

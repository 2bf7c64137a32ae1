// Verifies every structure, count and block of an open disk. Clients may be writing meanwhile.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "recovery/checkpointer.h"
#include "recovery/range_set.h"

namespace logdisk {

struct CheckReport {
  // The lists stop at these lengths, and `cut_short` is then set.
  static constexpr size_t kMaxProblems = 100;
  static constexpr size_t kMaxRanges = 100'000;

  std::vector<std::string> header_problems;  // Opening the image for writing mends these.
  std::vector<std::string> table_problems;   // These need a repair.
  std::map<View, RangeSet> damaged;          // What cannot be read, in each view.
  bool cut_short = false;
  uint64_t blocks_verified = 0;

  [[nodiscard]] bool clean() const { return header_problems.empty() && table_problems.empty() && damaged.empty(); }
};

// Also brings the engine's known damage up to date, in memory.
// Throws if the whole store is unreadable, since an outage says nothing about the image.
CheckReport check(Engine& engine, Checkpointer& checkpointer, const Progress& progress);

}  // namespace logdisk

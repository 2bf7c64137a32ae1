// Reads and checks all that any point of a replica needs.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <vector>

#include "engine/base/progress.h"
#include "replica/archive.h"
#include "replica/head.h"

namespace logdisk::replica {

struct Verdict {
  static constexpr size_t kMaxProblems = 100;

  std::vector<std::string> problems;  // Each names an object.
  uint64_t verified_bytes = 0;        // Of blocks.
  uint64_t lost_blocks = 0;           // Versions that the image could not read when they were sent.
};

// Throws if the replica cannot be reached, which says nothing about it.
Verdict verify(Archive& archive, const Head& head, const Progress& progress);

}  // namespace logdisk::replica

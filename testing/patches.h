// Turns a fuzzer's input into damage to the sample. All checksums are then made valid again,
// so that the damage reaches the parsers.
#pragma once

#include <cstdint>
#include <span>

#include "testing/sample.h"

namespace logdisk {

// The kinds of structure, as bits.
enum Structures : unsigned {
  kHeader = 1,      // The superblock and the root.
  kRecords = 2,     // The summaries of the log's tail.
  kInnerPages = 4,  // The inner pages of the page tree.
  kArrayPages = 8,  // The map, owners, segments, points, free pairs and volumes.
  kTreePages = 16,  // The version tree, the death index and the volumes' map.
  kLeftovers = 32,  // Labels, and the summaries that only repair reads.
  kAllStructures = 63,
};

// Five bytes of input make one patch to a structure of one of the `kinds`.
void apply_patches(SampleStore& store, unsigned kinds, std::span<const uint8_t> input);

}  // namespace logdisk

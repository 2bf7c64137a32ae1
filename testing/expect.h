// Assertions and shorthands for the unit tests.
#pragma once

#include <gtest/gtest.h>

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <vector>

#include "cleaner/cleaner.h"
#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/geometry.h"
#include "testing/random.h"
#include "testing/rig.h"

namespace logdisk {

// The errno value that `action` throws, or zero.
inline int error_of(const std::function<void()>& action) {
  try {
    action();
    return 0;
  } catch (const Error& error) {
    return error.code();
  }
}

// The default geometry, with the smallest segments that users can choose.
inline Geometry small_geometry(uint64_t disk_bytes = 8 * kMiB) {
  return plan_geometry({.disk_bytes = disk_bytes, .segment_bytes = kMinSegmentBytes});
}

inline uint64_t blocks_of(Rig& rig) { return rig.core().geometry.disk_blocks; }

inline void fill(Rig& rig, uint32_t tag) {
  constexpr uint64_t kPiece = 256;
  for (uint64_t block = 0; block < blocks_of(rig); block += kPiece)
    rig.write(block, tag, std::min(kPiece, blocks_of(rig) - block));
}

// Overwrites random blocks from `first` on, with the background work that a server's threads would do.
inline void churn(Rig& rig, uint64_t writes, uint32_t tag, uint64_t first = 0) {
  Random random(tag);
  for (uint64_t i = 0; i < writes; ++i) {
    rig.write(random.between(first, blocks_of(rig) - 1), tag);
    if (i % 32 != 0) continue;
    rig.image().checkpointer.run_if([&] { return rig.engine().checkpoint_due(); });
    rig.image().maintain(Mood::kBusy);
  }
}

inline std::vector<uint32_t> tags_of(Rig& rig, View view = kLive) {
  std::vector<uint32_t> tags(rig.engine().volumes().size(view.volume).blocks);
  for (uint64_t block = 0; block < tags.size(); ++block) tags[block] = rig.read(block, view);
  return tags;
}

inline void flip_bit(Rig& rig, Pba place) {
  rig.store.damage(place, [](Block& block) { block.bytes[100] ^= std::byte{4}; });
}

inline void wipe(Rig& rig, Pba place) {
  rig.store.damage(place, [](Block& block) { block = {}; });
}

}  // namespace logdisk

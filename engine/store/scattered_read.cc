#include "engine/store/scattered_read.h"

#include <algorithm>
#include <cstdint>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/headway.h"
#include "engine/base/types.h"

namespace logdisk {
namespace {

constexpr uint64_t kGapBlocksPerBatch = 256;

}  // namespace

bool read_scattered(Store& store, std::vector<Destination> blocks, uint64_t longest_gap) {
  thread_local const Blocks gaps = make_blocks(kGapBlocksPerBatch);
  uint64_t gap_blocks = 0;
  std::vector<Transfer> batch;
  std::ranges::sort(blocks);
  try {
    Pba next;
    for (const auto& [place, memory] : blocks) {
      const uint64_t gap = next && place > next && place - next <= longest_gap ? place - next : 0;
      if (gap_blocks + gap > kGapBlocksPerBatch) {
        store.read(std::exchange(batch, {}));
        gap_blocks = 0;
      } else if (gap > 0) {
        batch.push_back({byte_offset(next), gaps[gap_blocks].data(), gap * kBlockBytes});
        gap_blocks += gap;
      }
      add_block(batch, place, memory->data());
      next = place + 1;
    }
    store.read(batch);
    headway::note();
    return true;
  } catch (const Error&) {
    return false;
  }
}

}  // namespace logdisk

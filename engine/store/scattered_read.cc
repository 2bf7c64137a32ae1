#include "engine/store/scattered_read.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/headway.h"
#include "engine/base/types.h"

namespace logdisk {
namespace {

constexpr uint64_t kGapBlocksPerBatch = 256;

// For each of the sorted blocks, how many unwanted ones to read just before it. Empty means none at all.
std::vector<uint64_t> choose_gaps(std::span<const Destination> blocks, Bridging bridging) {
  std::vector<std::pair<uint64_t, size_t>> gaps;
  uint64_t operations = 1;
  for (size_t i = 1; i < blocks.size(); ++i) {
    const uint64_t step = blocks[i].first - blocks[i - 1].first;
    if (step != 1) ++operations;
    if (step > 1 && step - 1 <= bridging.longest_gap) gaps.emplace_back(step - 1, i);
  }
  if (gaps.empty()) return {};
  std::ranges::sort(gaps);
  std::vector<uint64_t> chosen(blocks.size());
  uint64_t total = blocks.size();
  for (const auto& [gap, index] : gaps) {
    if (total >= operations-- * bridging.mean_blocks) break;
    total += chosen[index] = gap;
  }
  return chosen;
}

}  // namespace

bool read_scattered(Store& store, std::vector<Destination> blocks, Bridging bridging) {
  thread_local const Blocks gaps = make_blocks(kGapBlocksPerBatch);
  uint64_t gap_blocks = 0;
  std::vector<Transfer> batch;
  std::ranges::sort(blocks);
  const std::vector<uint64_t> chosen = choose_gaps(blocks, bridging);
  try {
    for (size_t i = 0; i < blocks.size(); ++i) {
      const auto& [place, memory] = blocks[i];
      const uint64_t gap = chosen.empty() ? 0 : chosen[i];
      if (gap_blocks + gap > kGapBlocksPerBatch) {
        store.read(std::exchange(batch, {}));
        gap_blocks = 0;
      } else if (gap > 0) {
        batch.push_back({byte_offset(place - gap), gaps[gap_blocks].data(), gap * kBlockBytes});
        gap_blocks += gap;
      }
      add_block(batch, place, memory->data());
    }
    store.read(batch);
    headway::note();
    return true;
  } catch (const Error&) {
    return false;
  }
}

}  // namespace logdisk

// The records that a killed server had staged and that the store lacks, as the blocks to put at each place.
// They are part of the disk from its opening on, but are written only when the image first changes.
#pragma once

#include <map>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/store/store.h"

namespace logdisk {

struct Inheritance {
  std::vector<Blocks> memory;
  std::map<Pba, Block*> blocks;

  [[nodiscard]] std::vector<Transfer> transfers() const {
    std::vector<Transfer> batch;
    for (const auto& [place, block] : blocks) add_block(batch, place, block->data());
    return batch;
  }
};

}  // namespace logdisk

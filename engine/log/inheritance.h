// The records that a dead server left in shared memory or on a log device, as the blocks to put at each place.
// They are part of the disk from its opening on, but are written only when the image first changes.
#pragma once

#include <cstdint>
#include <map>
#include <span>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"

namespace logdisk {

struct Inheritance {
  // Takes a block of `data` for each kWrite entry. Returns false, and takes none, if one is missing or damaged.
  [[nodiscard]] bool add_data(std::span<const Entry> entries, std::span<Block> data, const Geometry& geometry,
                              uint64_t image_id);
  [[nodiscard]] std::vector<Transfer> transfers() const;

  std::vector<Blocks> memory;
  std::map<Pba, Block*> blocks;
};

}  // namespace logdisk

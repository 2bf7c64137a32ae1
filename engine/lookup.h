// Finding where a view's logical blocks lie. Blocks are numbered within the view's volume. Private to engine/.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/format/format.h"
#include "engine/store/base.h"
#include "engine/tables/timeline.h"

namespace logdisk {

// Logical blocks: a run of consecutive ones, or those of a list, which must outlive this.
class BlockList {
 public:
  BlockList(Lba first, uint64_t count) : first_(first), count_(count) {}
  explicit BlockList(std::span<const Lba> listed) : count_(listed.size()), listed_(listed) {}

  [[nodiscard]] size_t size() const { return count_; }
  Lba operator[](size_t index) const { return listed_.empty() ? first_ + index : listed_[index]; }
  // The lowest block, and the one after the highest.
  [[nodiscard]] std::pair<Lba, Lba> bounds() const {
    if (listed_.empty()) return {first_, first_ + count_};
    const auto [low, high] = std::ranges::minmax(listed_);
    return {low, high + 1};
  }

 private:
  Lba first_;
  uint64_t count_;
  std::span<const Lba> listed_;
};

// The blocks' mappings, all at one instant.
std::vector<Mapping> look_up(Core& core, Lock& lock, View view, BlockList lbas) REQUIRES(engine_lock);
// Like look_up(), but returns nothing if that would have to read a page.
std::optional<std::vector<Mapping>> look_up_if_loaded(Core& core, View view, BlockList lbas) REQUIRES(engine_lock);
// The first block in [from, end) that may be mapped in `view`, or `end` if there is none.
Lba skip_unmapped(Core& core, Lock& lock, View view, Lba from, Lba end) REQUIRES(engine_lock);

// Throws EIO if the volume is gone.
Timeline& require_volume(const Core& core, VolumeId volume) REQUIRES(engine_lock);
// Throws EIO if the view's volume or point is gone, or if a fatal error may have corrupted its past versions.
void require_view(const Core& core, View view) REQUIRES(engine_lock);
// For a block that shows the base.
const std::shared_ptr<Base>& require_base(const Core& core) REQUIRES(engine_lock);
// Throws EINVAL unless the range lies within the volume.
void require_within(const Core& core, VolumeId volume, uint64_t offset, uint64_t bytes) REQUIRES(engine_lock);

}  // namespace logdisk

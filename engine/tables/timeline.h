// One volume in memory: the main disk, a named volume, or a remnant, which is what a deleted volume leaves for its
// clones. Each counts its own epochs. The engine's lock guards it.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <set>
#include <span>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/volume_format.h"
#include "engine/tables/catalog.h"

namespace logdisk {

struct Timeline : VolumeItem {
  // The clones that forked in the epochs [first, end).
  [[nodiscard]] std::span<Timeline* const> clones_in(Epoch first, Epoch end) const {
    const auto from = std::ranges::lower_bound(clones, first, {}, &Timeline::fork);
    return {from, std::ranges::lower_bound(from, clones.end(), end, {}, &Timeline::fork)};
  }

  // Whether the present or a point shows a version with this lifetime.
  [[nodiscard]] bool holds(Epoch birth, Epoch death) const {
    return death == kLive ? deleted == 0 : !catalog.showing(birth, death).empty();
  }

  // Whether a point or a fork lies in this lifetime. The fork's clones may have overwritten the block, though.
  [[nodiscard]] bool keeps(Epoch birth, Epoch death) const {
    return !catalog.showing(birth, death).empty() || !clones_in(birth, death).empty();
  }

  // Whether a live block that was born in this epoch becomes a past version when it is replaced.
  [[nodiscard]] bool pins(Epoch birth) const {
    return catalog.pins(birth) || (!clones.empty() && clones.back()->fork >= birth);
  }

  // The epoch whose end the present is known to equal.
  [[nodiscard]] Epoch settled_epoch() const {
    return changed != Changed::kInThisEpoch && epoch > Epoch{1} ? epoch - 1 : epoch;
  }

  [[nodiscard]] bool is_counted() const { return counted.value >= kMostDiskBlocks; }

  // How many blocks of the present have data in the store, if that is known.
  [[nodiscard]] std::optional<uint64_t> shown_blocks() const {
    return is_counted() ? std::optional(live_blocks + shared_blocks) : std::nullopt;
  }

  Timeline* origin = nullptr;
  std::vector<Timeline*> clones;  // By fork.
  Catalog catalog;
  std::set<Epoch> forgotten;  // The deleted points and forks that the pruner has yet to take up.
  // Since the image was opened.
  uint64_t sweeps_asked = 0;
  uint64_t client_bytes = 0;
};

}  // namespace logdisk

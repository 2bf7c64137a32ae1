// What a view shows at a block: its volume's live mapping, a past version, or what the volume's origin shows at the
// fork. These only look, so they may be rehearsed in PageTree::load(). The engine's lock guards it.
#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/tables/block_map.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/timeline.h"
#include "engine/tables/timelines.h"
#include "engine/tables/version_tree.h"

namespace logdisk {

// A `block` is a number within the volume. A result without a place reads as zeroes.
class Views {
 public:
  Views(PageTree& pages, Timelines& timelines, BlockMap& map, VersionTree& versions)
      : pages_(pages), timelines_(timelines), map_(map), versions_(versions) {}

  // What the volume itself has at the end of `epoch`, or at kLive. Its place may be kOriginPlace.
  Version own(const Timeline& timeline, Epoch epoch, Lba block);
  // What kOriginPlace stands for in this volume. If the result has that place too, the block is the base's.
  Version below(const Timeline& timeline, Lba block);
  // Like below(), but as fast through many generations as through one. The pages that it reads depend on what it
  // remembers, so it is of no use for touching them before a change.
  Version below_quickly(const Timeline& timeline, Lba block);
  // Call when a block moves from one volume to another, or a volume gets another origin.
  void forget_shortcuts() { shortcuts_.clear(); }

  // The first block in [from, end) that the volume itself may have at `epoch`, or `end` if there is none.
  Lba skip_to_own(const Timeline& timeline, Epoch epoch, Lba from, Lba end);
  // The same, for a block that may have data there or in an origin.
  Lba skip_to_shown(const Timeline& timeline, Epoch epoch, Lba from, Lba end);

 private:
  static constexpr uint64_t kShortcutBlocks = 256;

  // For a run of blocks at one fork: how many generations, from that fork's volume up, only pass each block through.
  struct Shortcut {
    View fork;
    Lba first;
    std::array<uint8_t, kShortcutBlocks> generations;
  };

  const Shortcut* shortcut(const Timeline& clone, Lba first);

  PageTree& pages_;
  Timelines& timelines_;
  BlockMap& map_;
  VersionTree& versions_;
  std::vector<std::unique_ptr<Shortcut>> shortcuts_;  // A hash table in which a newcomer displaces what was there.
};

}  // namespace logdisk

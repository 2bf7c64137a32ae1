// Reads blocks as they were at one instant, and verifies them. Private to engine/.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/lookup.h"
#include "engine/store/base.h"
#include "engine/store/bridging.h"
#include "engine/store/store.h"
#include "engine/tables/recent_changes.h"

namespace logdisk {

class BlockReader {
 public:
  // `blocks` has room for each of `lbas`.
  BlockReader(Core& core, View view, BlockList lbas, std::span<Block> blocks)
      : core_(core), view_(view), lbas_(lbas), blocks_(blocks) {}

  // Does the whole read, and returns its moment. Throws EIO for a bad block.
  Moment run(Caching caching, Bridging bridging = kBridgeSummaries) EXCLUDES(engine_lock);
  // Only brings the blocks into the cache, which the base's blocks never enter.
  void prefetch() EXCLUDES(engine_lock) { read_store(Caching::kKeep, kBridgeSummaries); }

  // Whether the read needs or needed the store.
  [[nodiscard]] bool uses_store() const { return !wanted_.empty(); }

  // ---- Instead of run(), for a caller that reads the store itself

  // Returns false, and does nothing, if the lookup would have to read a page. Throws if a block is the base's.
  bool try_to_plan() REQUIRES(engine_lock);
  [[nodiscard]] std::vector<Transfer> transfers() const;
  // Call once those have been read. Returns whether all blocks are sound, and none has changed since the plan.
  bool accept() EXCLUDES(engine_lock);

 private:
  Moment read_store(Caching caching, Bridging bridging) EXCLUDES(engine_lock);
  void read_base() EXCLUDES(engine_lock);
  [[nodiscard]] Lba lba_at(size_t index) const { return lba_in(view_.volume, lbas_[index]); }
  [[nodiscard]] bool is_right(size_t index) const;
  void plan(std::vector<Mapping> mappings) REQUIRES(engine_lock);
  bool copy_from_memory(size_t index) REQUIRES(engine_lock);
  std::vector<size_t> fetch(Bridging bridging);
  bool fetch_alone(size_t index);
  [[nodiscard]] RecentChanges::Found changes() const REQUIRES(engine_lock);
  bool overtaken(uint64_t reuses) REQUIRES(engine_lock);
  void note_fetched(Caching caching) REQUIRES(engine_lock);
  bool heal_all(Lock& lock, std::span<const size_t> bad) REQUIRES(engine_lock);
  Error bad_block(size_t index) REQUIRES(engine_lock);

  Core& core_;
  View view_;
  BlockList lbas_;
  std::span<Block> blocks_;
  std::vector<Mapping> mappings_;
  Moment planned_;
  std::vector<size_t> wanted_;  // The blocks that must come from the store.
  std::shared_ptr<Base> base_;  // Null unless a block must come from there.
  std::string problem_;
};

}  // namespace logdisk

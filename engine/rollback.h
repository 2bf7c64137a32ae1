// Makes a volume as it was at one of its points, by pointing the map at the old blocks.
// One rollback is under way at a time. Several threads may take steps at once.
#pragma once

#include <cstdint>
#include <optional>

#include "engine/base/engine_lock.h"
#include "engine/base/progress.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/demand.h"

namespace logdisk {

struct Core;

class Rollback {
 public:
  explicit Rollback(Core& core) : core_(core) {}

  // The most table pages that a rollback can add from start to end.
  struct Weight {
    uint64_t pages = 0;
    uint64_t index_pages = 0;  // For the death index, which the rollback skips if room is short.

    [[nodiscard]] Demand demand() const { return {.new_pages = pages}; }
  };

  // The point that an unfinished rollback leads to.
  [[nodiscard]] std::optional<View> target() const REQUIRES(engine_lock);

  // Computes the Weight of a rollback to `target`. Reads the volume's whole map.
  Weight weigh(Lock& lock, View target) REQUIRES(engine_lock);
  // Logs the intent, after which the disk reads as the target. The weight's demand must have been admitted.
  void begin(View target, const Weight& weight) REQUIRES(engine_lock);
  // Restores the next short range of blocks. Returns false if no rollback is under way.
  bool step(Lock& lock) REQUIRES(engine_lock);
  // Takes all remaining steps, and makes the rollback durable.
  void finish(Lock& lock, const Progress& progress) REQUIRES(engine_lock);

 private:
  struct Differences {
    uint64_t replaced = 0;   // Blocks that may become past versions.
    uint64_t new_slots = 0;  // Blocks that are unmapped now, and will not be.
  };

  Differences compare(View target, Lba first, Lba end) REQUIRES(engine_lock);
  Lba skip_unchanged(View target, Lba from, Lba end) REQUIRES(engine_lock);
  [[nodiscard]] uint64_t step_blocks() const REQUIRES(engine_lock);

  Core& core_;
  Lba next_ GUARDED_BY(engine_lock);
  // Whether room was set aside for the death index. After a restart, none is.
  bool indexed_ GUARDED_BY(engine_lock) = false;
};

}  // namespace logdisk

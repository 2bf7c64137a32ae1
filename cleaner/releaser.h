// Frees the blocks that are kept for clones that no longer need them, and does away with the remnants of volumes.
//
// A write only notes its block as a suspect, so it never pays for looking at other volumes. A deletion asks for sweeps
// of a few volumes' own blocks. Several threads may take steps at once.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/cleaner_access.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/tables/timeline.h"
#include "engine/tables/timelines.h"

namespace logdisk {

class Releaser {
 public:
  // Counted since the image was opened.
  struct Stats {
    uint64_t groups_examined = 0;
    uint64_t blocks_released = 0;
    uint64_t blocks_handed_down = 0;
  };

  explicit Releaser(Engine& engine) : engine_(engine) {}

  // Does a short piece of work. Returns false if there is none.
  bool step(Lock& lock) REQUIRES(engine_lock);
  // Whether suspects should go before the pruning that adds to them, since too many turn into a sweep.
  [[nodiscard]] bool is_urgent() const REQUIRES(engine_lock);
  [[nodiscard]] bool has_backlog() const REQUIRES(engine_lock) { return !timelines().untidy.empty(); }

  [[nodiscard]] const Stats& stats() const { return stats_; }

 private:
  struct Sweep {
    Lba last;        // The last block that it has passed.
    uint64_t asked;  // Timeline::sweeps_asked when it began.
  };

  struct Step {
    enum class Kind { kSuspect, kSweep, kEndSweep, kShrink, kRest };
    Kind kind = Kind::kRest;
    Lba lba;  // The group that was examined, or else the volume's first block.
    std::vector<Entry> entries;
  };

  [[nodiscard]] const Timelines& timelines() const REQUIRES(engine_lock) { return engine_.tables().timelines; }
  [[nodiscard]] const Timeline* next_untidy() const REQUIRES(engine_lock);
  [[nodiscard]] bool should_hand_down(const Timeline& remnant) const REQUIRES(engine_lock);
  bool step_once(Lock& lock) REQUIRES(engine_lock);
  std::optional<Step> plan() REQUIRES(engine_lock);
  Step plan_sweep(const Timeline& timeline) REQUIRES(engine_lock);
  Step plan_shrinking(const Timeline& remnant) REQUIRES(engine_lock);
  Lba next_block(Lba from, Lba end, bool with_present) REQUIRES(engine_lock);
  void advance(const Step& step) REQUIRES(engine_lock);

  CleanerAccess engine_;
  VolumeId turn_ GUARDED_BY(engine_lock);  // The first untidy volume from this one on is next.
  std::optional<Sweep> sweep_ GUARDED_BY(engine_lock);
  bool suspect_was_last_ GUARDED_BY(engine_lock) = false;
  Stats stats_ GUARDED_BY(engine_lock);
};

}  // namespace logdisk

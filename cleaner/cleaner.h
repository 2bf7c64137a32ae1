// The garbage collector. It keeps writable space ahead of the clients, by cleaning segments or finding holes, and
// returns spare segments to the host. It has no thread: each call does one short step, and callers take turns.
#pragma once

#include <condition_variable>
#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <vector>

#include "cleaner/pacer.h"
#include "cleaner/placement.h"
#include "cleaner/policy.h"
#include "cleaner/relocator.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/cleaner_access.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/tables/segments.h"

namespace logdisk {

// How much the cleaner may do.
enum class Mood {
  kBusy,     // Clients are active: only what they need.
  kGap,      // A short pause: get a little ahead.
  kIdle,     // A long pause: tidy up and give space back.
  kThorough  // The user asked for it: leave almost no garbage.
};

class Cleaner {
 public:
  struct Stats {
    uint64_t segments_cleaned = 0;
    uint64_t blocks_moved = 0;
    uint64_t blocks_reordered = 0;
    uint64_t segments_returned = 0;
  };

  Cleaner(Engine& engine, const Policy& policy, FillHoles fill_holes);

  // These return whether they did anything.
  bool step(Lock& lock, Mood mood) REQUIRES(engine_lock);
  bool return_space(Lock& lock) REQUIRES(engine_lock);
  // One step for a writer that is out of free segments. `desperate` takes the emptiest victims, whatever the policy.
  bool free_some(Lock& lock, bool desperate) REQUIRES(engine_lock);
  // Rewrites in logical order the live blocks that `find_blocks` returns. Does nothing, and returns false, if too few
  // segments are free.
  bool reorder(Lock& lock, const std::function<std::vector<Version>()>& find_blocks) REQUIRES(engine_lock);

  // Makes the stuck segments, which could not be cleaned, eligible as victims again. Returns whether there were any.
  bool retry_stuck() REQUIRES(engine_lock);

  // For a writer that is out of holes: finds more, or else lets writers append until a later step does.
  void refill_holes(Lock& lock) REQUIRES(engine_lock);

  // If another thread is in a step, waits until it ends and returns true.
  bool await_step(Lock& lock) REQUIRES(engine_lock);

  [[nodiscard]] const Policy& policy() const { return policy_; }
  [[nodiscard]] const Placement& placement() const { return placement_; }
  [[nodiscard]] const Stats& stats() const { return stats_; }

  // How long a writer should sleep after writing `blocks`, so that the cleaner keeps up.
  Duration delay_after_writing(uint64_t blocks) { return pacer_.charge(blocks); }

 private:
  class Turn;

  template <class Work>
  bool in_turn(Lock& lock, Work work) REQUIRES(engine_lock);
  [[nodiscard]] const Segments& segments() const REQUIRES(engine_lock) { return engine_.tables().segments; }
  [[nodiscard]] uint64_t margin_segments() const REQUIRES(engine_lock);
  [[nodiscard]] uint64_t target_segments() const REQUIRES(engine_lock);
  [[nodiscard]] std::optional<SegmentId> victim(const Policy& policy, uint64_t most_used) const REQUIRES(engine_lock);
  [[nodiscard]] bool too_much_garbage(Mood mood) const REQUIRES(engine_lock);
  void retry_stuck_when_due() REQUIRES(engine_lock);
  bool tidy(Lock& lock, Mood mood) REQUIRES(engine_lock);
  bool keep_up(Lock& lock, Mood mood) REQUIRES(engine_lock);
  bool release_dying(Lock& lock) REQUIRES(engine_lock);
  bool supply_holes(Lock& lock) REQUIRES(engine_lock);
  std::vector<Pba> find_holes(Lock& lock, SegmentId id) REQUIRES(engine_lock);
  bool clean(Lock& lock, const Policy& policy, uint64_t most_used, uint64_t batch_blocks) REQUIRES(engine_lock);
  void evacuate(Lock& lock, std::span<const SegmentId> victims) REQUIRES(engine_lock);
  bool is_readable(Lock& lock, SegmentId id) REQUIRES(engine_lock);
  void update_pressure() REQUIRES(engine_lock);

  CleanerAccess engine_;
  const Policy& policy_;
  Pacer pacer_;
  Relocator relocator_;  // Only the thread whose turn it is uses it.
  Placement placement_ GUARDED_BY(engine_lock);
  Effort cleaning_ GUARDED_BY(engine_lock);
  Duration searching_ GUARDED_BY(engine_lock){};  // Time spent looking for holes.
  Duration retry_delay_ GUARDED_BY(engine_lock){};
  Duration retry_time_ GUARDED_BY(engine_lock){};
  Stats stats_ GUARDED_BY(engine_lock);
  // A ticket lock: turns are taken in order, so the background thread cannot starve a command.
  uint64_t tickets_ GUARDED_BY(engine_lock) = 0;
  uint64_t serving_ GUARDED_BY(engine_lock) = 0;
  std::condition_variable turn_ended_;
};

}  // namespace logdisk

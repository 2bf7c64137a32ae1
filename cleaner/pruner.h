// After a point is deleted, drops the past versions that no point or fork shows any more, one volume at a time.
// It then lets the Releaser free what only forks keep, and what deleted volumes leave.
//
// The death index lists them, so the cost follows what is freed. The version tree is swept instead if the index may
// lack some, or once so many have been found that a sweep is cheaper. Several threads may take steps at once.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <vector>

#include "cleaner/releaser.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/cleaner_access.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/tables/death_index.h"
#include "engine/tables/timeline.h"

namespace logdisk {

class Pruner {
 public:
  // Counted since the image was opened.
  struct Stats {
    uint64_t sweeps = 0;
    uint64_t index_items = 0;
  };

  explicit Pruner(Engine& engine) : engine_(engine), releaser_(engine) {}

  // Does a short piece of pruning. Returns false if there is nothing to do.
  bool step(Lock& lock) REQUIRES(engine_lock);

  // Whether a deletion has work left. Clients' writes can make other work for as long as they last.
  [[nodiscard]] bool has_backlog() const REQUIRES(engine_lock) {
    return !engine_.tables().timelines.unpruned.empty() || releaser_.has_backlog();
  }

  [[nodiscard]] const Stats& stats() const { return stats_; }
  [[nodiscard]] const Releaser& releaser() const { return releaser_; }

 private:
  struct Step {
    std::vector<Entry> entries;
    std::optional<Lba> sweep_on;  // Where the sweep resumes after this step.
    std::vector<Deaths> items;
  };

  struct GapProgress {
    DeathIndex::Key next;
    bool swept = false;  // Whether a sweep drops the gap's versions, so that only the items are left to remove.
  };

  [[nodiscard]] const Timeline& timeline() const REQUIRES(engine_lock) {
    return engine_.tables().timelines.at(*volume_);
  }
  bool choose_volume() REQUIRES(engine_lock);
  void take_up_forgotten() REQUIRES(engine_lock);
  void start_sweep() REQUIRES(engine_lock);
  Step plan() REQUIRES(engine_lock);
  Step plan_sweep() REQUIRES(engine_lock);
  Step plan_gap(Gap gap, const GapProgress& progress) REQUIRES(engine_lock);
  void advance(const Step& step) REQUIRES(engine_lock);
  bool shorten_free_list(Lock& lock) REQUIRES(engine_lock);

  CleanerAccess engine_;
  Releaser releaser_;
  std::optional<VolumeId> volume_ GUARDED_BY(engine_lock);  // The one that the members below are about.
  VolumeId last_volume_ GUARDED_BY(engine_lock);
  // The gaps between points whose items in the death index are yet to be gone through.
  std::map<Gap, GapProgress> gaps_ GUARDED_BY(engine_lock);
  std::optional<Lba> sweep_ GUARDED_BY(engine_lock);  // Where the running sweep, if any, resumes.
  uint64_t items_unswept_ GUARDED_BY(engine_lock) =
      0;  // The index items pruned since the last sweep, or since there was nothing to do.
  Stats stats_ GUARDED_BY(engine_lock);
};

}  // namespace logdisk

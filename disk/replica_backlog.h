// What an image has that its replica lacks. Private to disk/.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <utility>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/stripe_set.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "replica/format.h"
#include "replica/head.h"

namespace logdisk {

// A volume as of a cut.
struct VolumeNews {
  View cut;  // The epoch is known once the cut is made.
  replica::Name name;
  DiskSize size;
  uint64_t quota_blocks;
  uint64_t blocks;
  std::vector<Point> snapshots;  // Those that the replica lacks, oldest first.
  // For a clone that has no line yet: where it forked, and an older volume that shares its data.
  std::optional<View> fork;
  std::optional<VolumeId> relative;
};

struct News {
  std::vector<VolumeNews> volumes;  // By id.
  std::set<replica::LineId> deleted_lines;
  std::set<std::pair<replica::LineId, Epoch>> deleted_snapshots;
  bool has_unlisted_snapshots = false;

  [[nodiscard]] bool empty() const {
    return volumes.empty() && deleted_lines.empty() && deleted_snapshots.empty() && !has_unlisted_snapshots;
  }
};

// One thread at a time may use it.
class Backlog {
 public:
  // Begins to track the engine's changes.
  explicit Backlog(Engine& engine) EXCLUDES(engine_lock);

  [[nodiscard]] News find_news(const replica::Head& head) REQUIRES(engine_lock);
  // Call at each cut.
  void take_changes() REQUIRES(engine_lock) { stripes_.take(engine_.cuts().changed()); }
  // Call once the replica has every change up to that cut.
  void clear(const News& sent);

  // Whether stripes() has all that changed in the volume from the end of that epoch to the last cut.
  [[nodiscard]] bool covers(View since) const;
  [[nodiscard]] const StripeSet& stripes() const { return stripes_; }

 private:
  [[nodiscard]] VolumeNews describe(VolumeId volume) const REQUIRES(engine_lock);
  [[nodiscard]] std::optional<VolumeId> relative_of(VolumeId clone) const REQUIRES(engine_lock);
  [[nodiscard]] bool is_behind(const replica::Line& line, const replica::Stop& last, const VolumeNews& now)
      REQUIRES(engine_lock);

  Engine& engine_;
  StripeSet stripes_;
  std::map<VolumeId, Epoch> tracked_since_;  // A volume that is missing has been tracked from its start.
};

}  // namespace logdisk

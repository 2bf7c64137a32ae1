// One upload to a replica: cuts the volumes that have changed, and sends their snapshots and the cut. Private to disk/.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "disk/open_image.h"
#include "disk/replica_backlog.h"
#include "disk/replica_pass.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/format/point.h"
#include "replica/format.h"
#include "replica/head.h"

namespace logdisk {

class Round {
 public:
  Round(OpenImage& image, Backlog& backlog, const Sending& sending, Duration keep)
      : image_(image), backlog_(backlog), sending_(sending), head_(sending.publisher.head), keep_(keep) {}

  // Returns whether the replica has gained a point. If not, a pin was dropped, but the next round has less to send.
  bool run() EXCLUDES(engine_lock);

 private:
  void cut() EXCLUDES(engine_lock);
  void drop_pins(Lock& lock) REQUIRES(engine_lock);
  bool send_volume(const VolumeNews& volume);
  bool send_snapshot(replica::LineId line, const VolumeNews& volume, const Point& snapshot);
  std::optional<replica::Edition> choose_origin(const VolumeNews& clone);
  replica::LineId add_line(VolumeId volume, replica::Edition origin, const replica::Name& name);
  [[nodiscard]] bool is_exact(View view) const EXCLUDES(engine_lock);
  void finish(bool is_whole, uint64_t churn_before);

  OpenImage& image_;
  Backlog& backlog_;
  const Sending& sending_;
  replica::Head& head_;
  const Duration keep_;
  News news_;
  WallTime time_;
  std::vector<replica::Stop> stops_;  // Of the cut.
  bool has_all_snapshots_ = true;
};

}  // namespace logdisk

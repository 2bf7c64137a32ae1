// The hidden points that keep a cut readable while a replica is sent it. They yield to clients: a pin is dropped
// sooner than slow a write down or refuse it. Private to disk/.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"

namespace logdisk {

class Pins {
 public:
  explicit Pins(Engine& engine) : engine_(engine) {}

  // Cuts the volumes, and returns their ended epochs. See Cuts::add().
  std::vector<View> take(std::span<const VolumeId> volumes) REQUIRES(engine_lock);
  // Leaves all pins to step().
  void release() REQUIRES(engine_lock);

  // Drops the pins that are released, are a dead server's, or keep too much. Returns whether there were any.
  bool step(Lock& lock) REQUIRES(engine_lock);
  // Drops pins so that a write can go on. Returns false if there is none.
  bool give_way(Lock& lock, VolumeId volume = kEveryVolume) REQUIRES(engine_lock);

 private:
  [[nodiscard]] std::vector<View> find(VolumeId volume) const REQUIRES(engine_lock);

  Engine& engine_;
  bool may_exist_ GUARDED_BY(engine_lock) = true;
  // While the pins are in use: how many blocks all points may keep.
  std::optional<uint64_t> most_pinned_ GUARDED_BY(engine_lock);
};

}  // namespace logdisk

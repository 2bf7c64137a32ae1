#include "disk/pins.h"

#include <cstddef>
#include <span>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/types.h"
#include "engine/figures.h"
#include "engine/format/point.h"

namespace logdisk {

std::vector<View> Pins::take(std::span<const VolumeId> volumes) {
  // Cleaning gets slow long before the store is full.
  const Space space = engine_.space();
  most_pinned_ = space.pinned_blocks() + space.spare_blocks() / 2;
  may_exist_ = true;
  return engine_.cuts().add(volumes);
}

void Pins::release() {
  most_pinned_.reset();
  engine_.bells().cleaner.nudge();
}

bool Pins::step(Lock& lock) {
  if (!may_exist_ || (most_pinned_ && engine_.space().pinned_blocks() <= *most_pinned_)) return false;
  std::vector<View> pins = find(kEveryVolume);
  may_exist_ = !pins.empty();
  // The pin of a volume that has not changed keeps nothing.
  for (size_t i = pins.size(); most_pinned_ && i-- > 0;) {
    if (engine_.cuts().last_change(pins[i].volume) <= pins[i].epoch)
      pins.erase(pins.begin() + static_cast<ptrdiff_t>(i));
  }
  return engine_.points().try_to_forget(lock, pins);
}

bool Pins::give_way(Lock& lock, VolumeId volume) {
  return may_exist_ && engine_.points().try_to_forget(lock, find(volume));
}

std::vector<View> Pins::find(VolumeId volume) const {
  std::vector<View> pins;
  for (const VolumeId each : volume == kEveryVolume ? engine_.volumes().all() : std::vector{volume}) {
    for (const Point& point : engine_.points().all(each)) {
      if (point.is_pin) pins.emplace_back(each, point.epoch);
    }
  }
  return pins;
}

}  // namespace logdisk

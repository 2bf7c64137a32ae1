#include "testing/space.h"

#include <fmt/core.h>

#include <cstdint>
#include <set>
#include <stdexcept>
#include <utility>

#include "engine/base/engine_lock.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"

namespace logdisk {
namespace {

// Returns the number of blocks that the view shows, and how many of those are an origin's.
std::pair<uint64_t, uint64_t> add_places(Tables& tables, View view, std::set<Pba>& places) {
  const Timeline& timeline = tables.timelines.at(view.volume);
  const Lba end{tables.timelines.size_of(timeline).blocks};
  uint64_t shown = 0;
  uint64_t shared = 0;
  for (Lba block; block < end; ++block) {
    const Version own = tables.views.own(timeline, view.epoch, block);
    const Pba place = own.place == kOriginPlace ? tables.views.below(timeline, block).place : own.place;
    if (!is_own(place)) continue;
    if (place != kLostPlace) places.insert(place);
    ++shown;
    shared += own.place == kOriginPlace ? 1 : 0;
  }
  return {shown, shared};
}

}  // namespace

void require_nothing_wasted(Rig& rig) {
  Tables& tables = rig.tables();
  for (const VolumeId id : rig.engine().volumes().all()) {
    Lock lock = rig.lock();
    rig.engine().volumes().count_shared(lock, id);
  }
  std::set<Pba> places;
  for (const Timeline& timeline : tables.timelines.all()) {
    if (timeline.deleted != 0 && timeline.clones.empty()) throw std::logic_error("a remnant has outlived its clones");
    if (timeline.deleted != 0) continue;
    if (add_places(tables, timeline.id, places).second != timeline.shared_blocks) {
      throw std::logic_error(fmt::format("volume {} miscounts its shared blocks", timeline.id.value));
    }
    for (const Point& point : timeline.catalog.points()) {
      const uint64_t shown = add_places(tables, {timeline.id, point.epoch}, places).first;
      if (point.blocks.value_or(shown) != shown) throw std::logic_error("a point miscounts its blocks");
    }
  }
  if (places.size() != tables.segments.used_blocks()) {
    throw std::logic_error(
        fmt::format("the store keeps {} blocks, but {} are shown", tables.segments.used_blocks(), places.size()));
  }
}

}  // namespace logdisk

#include "testing/ending.h"

#include <fmt/core.h>

#include <cerrno>
#include <cstdint>
#include <map>
#include <stdexcept>
#include <tuple>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/types.h"
#include "engine/format/geometry.h"
#include "engine/format/point.h"
#include "engine/tables/tables.h"

namespace logdisk {
namespace {

// Returns how many blocks the disk then holds.
uint64_t fill_until_refused(Rig& rig) {
  const uint64_t blocks = rig.core().geometry.disk_blocks;
  rig.engine().zero(0, blocks * kBlockBytes);
  for (const uint64_t piece : {8, 1}) {
    try {
      for (uint64_t block = rig.tables().totals.live_blocks; block + piece <= blocks; block += piece) {
        rig.write(block, 1, piece);
      }
    } catch (const Error& error) {
      if (error.code() != ENOSPC) throw;
    }
  }
  return rig.tables().totals.live_blocks;
}

uint64_t blocks_in_new_image(const Geometry& geometry) {
  static std::map<std::tuple<uint64_t, uint32_t, uint32_t>, uint64_t> known;
  uint64_t& blocks = known[{geometry.disk_blocks, geometry.segment_blocks, geometry.segment_count}];
  if (blocks == 0) {
    Rig fresh(geometry);
    blocks = fill_until_refused(fresh);
  }
  return blocks;
}

void delete_every_point(Rig& rig) {
  for (const VolumeId id : rig.engine().volumes().all()) {
    if (id != kMainDisk) rig.delete_volume(text_of(rig.engine().volumes().find(id)->profile.name));
  }
  for (const Point& point : std::vector(rig.tables().main().catalog.points())) {
    if (!point.name.empty()) rig.delete_snapshot(point.name);
  }
  Lock lock = rig.lock();
  while (rig.image().pins.step(lock) || rig.image().history.give_way(lock)) continue;
  lock.unlock();
  rig.image().prune_all();
}

}  // namespace

void require_no_dead_end(Rig& rig) {
  rig.on_interleave = nullptr;
  rig.store.on_read = nullptr;
  rig.store.host_limit_bytes.reset();
  delete_every_point(rig);
  const Tables& tables = rig.tables();
  if (tables.timelines.keep_any_past() || tables.timelines.count() > 0 ||
      tables.segments.used_blocks() != tables.totals.live_blocks) {
    throw std::logic_error("deleting every volume and point left blocks pinned");
  }
  const uint64_t expected = blocks_in_new_image(rig.core().geometry);
  const uint64_t found = fill_until_refused(rig);
  // Allow one segment less: a used image has touched more of its store, so its owners table may be larger.
  if (found + rig.core().geometry.usable_blocks() < expected) {
    throw std::logic_error(fmt::format("without any point {} blocks fit, but {} in a new image", found, expected));
  }
}

}  // namespace logdisk

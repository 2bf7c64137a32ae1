// Checks a Disk, and heals what the replica can.
#include <algorithm>
#include <cstdint>
#include <memory>
#include <string>
#include <utility>

#include "disk/disk.h"
#include "disk/disk_parts.h"
#include "disk/open_image.h"
#include "disk/reports.h"
#include "disk/snapshots.h"
#include "disk/volume_names.h"
#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/figures.h"
#include "engine/format/point.h"
#include "engine/store/base.h"
#include "engine/volumes.h"
#include "recovery/check.h"

namespace logdisk {
namespace {

// Reading a damaged block heals it, if the replica has it.
uint64_t heal(Engine& engine, CheckReport& report, const Progress& progress) {
  const auto traffic = [&] {
    const Lock lock(engine.mutex());
    return engine.traffic();
  };
  const uint64_t healed = traffic().healed_blocks;
  for (auto& [view, blocks] : report.damaged) {
    for (const ByteRange range : blocks.byte_ranges()) {
      for (Lba lba{range.offset / kBlockBytes}; byte_offset(lba) < range.offset + range.bytes; ++lba) {
        const Traffic before = traffic();
        const bool is_read = succeeds([&, damaged_view = view] {
          Block block;
          engine.uncache(damaged_view, {&lba, 1});
          engine.read_blocks(damaged_view, lba, {&block, 1}, Caching::kPass);
        });
        // A copy serves a read even if it cannot be written back.
        const Traffic after = traffic();
        if (is_read && after.bad_blocks - before.bad_blocks == after.healed_blocks - before.healed_blocks)
          blocks.remove(lba, lba + 1);
        progress(1, 1);
      }
    }
  }
  return traffic().healed_blocks - healed;
}

}  // namespace

Findings Disk::check(const Progress& progress) {
  OpenImage& image = parts_->image;
  CheckReport report = logdisk::check(image.engine, image.checkpointer, parts_->paced(progress));
  // A repair relies on finding the store as it is.
  const bool may_heal = image.healer && report.header_problems.empty() && report.table_problems.empty();
  const uint64_t healed = may_heal ? heal(image.engine, report, progress) : 0;
  image.engine.bells().checkpoint.ring();
  Findings findings{.header_problems = std::move(report.header_problems),
                    .table_problems = std::move(report.table_problems),
                    .cut_short = report.cut_short,
                    .verified_bytes = report.blocks_verified * kBlockBytes,
                    .healed_blocks = healed};
  Lock lock(image.engine.mutex());
  if (const std::shared_ptr<Base> base = image.engine.base()) {
    const Unlocked unlocked(lock);
    try {
      base->verify();
      base->require_still_there();
    } catch (const Error& error) {
      findings.base_problem = error.what();
    }
  }
  for (const auto& [view, blocks] : report.damaged) {
    const Volumes& volumes = image.engine.volumes();
    const Point* point = image.engine.points().find(view);
    // It was deleted during the check, or is about to be.
    if (view.is_live() ? volumes.find(view.volume) == nullptr : point == nullptr || point->is_pin) continue;
    const uint64_t size = (point == nullptr ? volumes.size(view.volume) : point->disk_size).bytes();
    const std::string name = join_export_name(volumes, {view.volume, point == nullptr ? "" : export_name(*point)});
    for (const auto& [offset, bytes] : blocks.byte_ranges()) {
      findings.damaged.push_back({name, {offset, std::min(bytes, size - offset)}, view.is_live()});
    }
  }
  return findings;
}

}  // namespace logdisk

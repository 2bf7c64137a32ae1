// The workload's tree of volumes, and its base.
#include <fmt/core.h>

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <iterator>
#include <memory>
#include <numeric>
#include <stdexcept>
#include <string>
#include <vector>

#include "disk/tenures.h"
#include "disk/volume_request.h"
#include "engine/base/at_exit.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "engine/store/base.h"
#include "engine/tables/timeline.h"
#include "testing/model.h"
#include "testing/seams.h"
#include "testing/sim_base.h"
#include "testing/simulator.h"
#include "testing/space.h"
#include "testing/workload.h"

namespace logdisk {
namespace {

constexpr size_t kMostDisks = 6;
// No write's value comes near these.
constexpr uint32_t kFirstBaseValue = 1U << 30;

}  // namespace

std::shared_ptr<SimBase> Workload::make_base() {
  if (!has_tree() || !random_.one_in(3)) return nullptr;
  auto base = std::make_shared<SimBase>(size_for_islands(islands_));
  for (uint32_t first = 0; first < islands_ * kIslandSectors; first += kSectorsPerBlock) {
    Sectors values(kSectorsPerBlock);
    std::iota(values.begin(), values.end(), kFirstBaseValue + first);
    if (!random_.one_in(4))
      base->blocks[{offset_of_sector(first) / kBlockBytes}] =
          bytes_of_sectors(values, habits_.contents == Contents::kSameCrc);
  }
  return base;
}

Sectors Workload::first_sectors() {
  Sectors sectors(islands_ * kIslandSectors);
  for (uint32_t i = 0; rig_.annex.base && i < sectors.size(); ++i) {
    if (rig_.annex.base->blocks.contains({offset_of_sector(i) / kBlockBytes})) sectors[i] = kFirstBaseValue + i;
  }
  return sectors;
}

// After a fatal error, the model may have a volume whose making was cut short.
VolumeId Workload::pick_volume() {
  if (!has_tree()) return kMainDisk;
  const VolumeId id =
      std::next(model_.now().begin(), static_cast<ptrdiff_t>(random_.below(model_.now().size())))->first;
  return rig_.engine().volumes().find(id) != nullptr ? id : kMainDisk;
}

void Workload::manage_volumes() {
  if (has_failed()) return;
  const uint64_t dice = random_.below(24);
  const VolumeId volume = pick_volume();
  if (dice < 9) return model_.now().size() < kMostDisks ? create_volume() : delete_volume(volume);
  if (dice < 15) return delete_volume(volume);
  if (dice == 15) return change_quota(volume);
  if (dice == 16 && with_points_) return snapshot(kEveryVolume);
  if (depth_ > 0) return;
  if (dice < 19 && rig_.engine().base()) return random_.one_in(3) ? lose_base() : flatten();
  if (dice < 22) verify_space();
}

void Workload::create_volume() {
  const VolumeId id = rig_.tables().timelines.last_id() + 1;
  VolumeRequest request{.name = fmt::format("volume-with-number-{}", id.value)};
  VolumeState made{.name = request.name, .quota_blocks = random_.one_in(6) ? random_.between(4, 80) : 0};
  request.quota_bytes = made.quota_blocks * kBlockBytes;
  // Cloning the newest makes long chains.
  const VolumeId source = random_.one_in(2) ? model_.now().rbegin()->first : pick_volume();
  const std::vector<Point> points = points_of(source);
  if (random_.one_in(8)) {
    request.size = {.disk_bytes = size_for_islands(islands_).bytes(), .exact = true};
    made.sectors.resize(islands_ * kIslandSectors);
  } else if (points.empty() || random_.one_in(2)) {
    request.source = model_.now().at(source).name;
    made.sectors = model_.now().at(source).sectors;
  } else {
    const Point& point = points[random_.below(points.size())];
    request.source = model_.now().at(source).name + '@' + format_time(point.time);
    made.sectors = model_.at_point({source, point.epoch});
  }
  change(
      "cloning", kMainDisk, [&](DiskState& state) { state[id] = made; },
      [&] {
        rig_.create_volume(request);
        model_.mark_durable(model_.position());
      });
  uint64_t generations = 0;
  for (const Timeline* at = rig_.tables().timelines.find(id); at != nullptr; at = at->origin) ++generations;
  tally_["clones of the fourth generation or later"] += generations > 4 ? 1 : 0;
}

void Workload::delete_volume(VolumeId volume) {
  if (volume == kMainDisk || in_use_.contains(volume)) return;
  const std::string name = model_.now().at(volume).name;
  tally_["origins deleted"] += rig_.engine().volumes().has_clones(volume) ? 1 : 0;
  change(
      "deleting", volume, [&](DiskState& state) { state.erase(volume); },
      [&] {
        rig_.delete_volume(name);
        model_.mark_durable(model_.position());
      });
}

void Workload::change_quota(VolumeId volume) {
  if (volume == kMainDisk) return;
  const uint64_t blocks = random_.one_in(2) ? 0 : random_.between(1, 80);
  if (blocks == model_.now().at(volume).quota_blocks) return;
  const VolumeRequest request{.name = model_.now().at(volume).name, .quota_bytes = blocks * kBlockBytes};
  change(
      "growing", volume, [&](DiskState& state) { state[volume].quota_blocks = blocks; },
      [&] {
        Lock lock = rig_.lock();
        rig_.image().volumes.change(lock, request);
        model_.mark_durable(model_.position());
      });
}

void Workload::claim_volume(VolumeId volume) {
  perform("claiming", kWrites, [&] {
    Tenures& tenures = rig_.image().tenures;
    const Holder holder{.seat = 1, .attachment = tenures.now(volume).holder.attachment + 1};
    random_.one_in(4) ? tenures.take_over(volume, holder) : tenures.set_holder(volume, holder);
    told_of_volumes.erase(volume);
    rig_.image().save_lineage();
    const AllocationsMayFail ours(false);
    const VolumeItem& item = *rig_.engine().volumes().find(volume);
    told_of_volumes[volume] = {tenures.now(volume), item.rollbacks, item.profile.takeovers};
  });
}

void Workload::flatten() {
  perform("flattening", kWrites | kCommands | kCheckpoints, [&] {
    try {
      rig_.engine().flatten_some();
    } catch (const Error& error) {
      const AllocationsMayFail ours(false);
      if (error.code() != ENOSPC || !may_refuse("flattening", kMainDisk)) throw;
    }
    const AllocationsMayFail ours(false);
    tally_["bases flattened"] += rig_.engine().base() ? 0 : 1;
  });
}

// Without the base, a read is right or names the base.
void Workload::lose_base() {
  rig_.annex.base->is_missing = true;
  const AtExit back([&] { rig_.annex.base->is_missing = false; });
  const Range range = pick_range(random_.one_in(2) ? kMainDisk : pick_volume());
  perform("reading", kNobody, [&] {
    try {
      if (read_sectors(rig_.engine(), range.volume, range.first, range.count) != expected(range))
        throw std::logic_error("a read without the base returned wrong data");
    } catch (const Error& error) {
      if (error.code() != kBaseError) throw;
      const AllocationsMayFail ours(false);
      ++tally_["reads refused without the base"];
    }
  });
}

void Workload::verify_space() {
  perform("pruning", kNobody, [&] {
    rig_.image().prune_all();
    const AllocationsMayFail ours(false);
    if (has_failed()) return;
    require_nothing_wasted(rig_);
    ++tally_["exact counts of space"];
  });
}

}  // namespace logdisk

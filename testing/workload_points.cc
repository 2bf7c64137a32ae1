// The workload's snapshots, rollbacks and growth.
#include <fmt/core.h>

#include <cstddef>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <vector>

#include "disk/snapshots.h"
#include "disk/volume_request.h"
#include "engine/base/engine_lock.h"
#include "engine/base/sizes.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "engine/format/geometry.h"
#include "engine/format/point.h"
#include "testing/model.h"
#include "testing/seams.h"
#include "testing/workload.h"

namespace logdisk {

std::vector<Point> Workload::points_of(VolumeId volume) {
  const AllocationsMayFail ours(false);
  std::vector<Point> points = rig_.engine().points().all(volume);
  std::erase_if(points, [](const Point& point) { return point.is_pin; });
  return points;
}

void Workload::command() {
  const uint64_t dice = random_.below(20);
  if (has_failed()) return;
  const VolumeId volume = pick_volume();
  const std::vector<Point> points = points_of(volume);
  if (dice == 0 && depth_ == 0) return grow(volume);
  if (!with_points_) return;
  if (dice < 7 || points.empty()) return snapshot(volume);
  const Point& point = points[random_.below(points.size())];
  if (dice < 10) return rollback(volume, point);
  const std::string name = point.name.empty() ? fmt::format("named {}", ++snapshots_made_) : point.name;
  change(
      point.name.empty() ? "snapshots" : "deleting", volume,
      [&](DiskState& state) {
        point.name.empty() ? void(state[volume].snapshots[name] = point.epoch)
                           : void(state[volume].snapshots.erase(name));
      },
      [&] {
        Lock lock = rig_.lock();
        Snapshots& snapshots = rig_.image().snapshots;
        point.name.empty() ? snapshots.create(lock, name, format_time(point.time), volume)
                           : snapshots.remove(lock, name, volume);
        model_.mark_durable(model_.position());
      });
}

// `volume` may be kEveryVolume.
void Workload::snapshot(VolumeId volume) {
  const std::string name = fmt::format("a snapshot with a long name, number {}", ++snapshots_made_);
  change(
      "snapshots", volume == kEveryVolume ? kMainDisk : volume,
      [&](DiskState& state) {
        for (auto& [id, each] : state) {
          if (id == volume || volume == kEveryVolume) each.snapshots[name] = rig_.tables().timelines.at(id).epoch;
        }
      },
      [&] {
        rig_.snapshot(name, volume);
        model_.mark_durable(model_.position());
      });
}

void Workload::rollback(VolumeId volume, const Point& point) {
  // A rollback that is abandoned half way is left for a client's connection to finish, and there are none here.
  if (!may_wait_) return;
  const auto token = [&] {
    const AllocationsMayFail ours(false);
    return rig_.image().tenures.now(volume).token;
  };
  const uint64_t earlier_token = token();
  change(
      "rollbacks", volume,
      [&](DiskState& state) {
        Sectors& sectors = state[volume].sectors;
        const size_t size = sectors.size();
        sectors = model_.at_point({volume, point.epoch});
        sectors.resize(size);
      },
      [&] {
        rig_.rollback('@' + format_time(point.time), volume);
        model_.mark_durable(model_.position());
        if (token() == earlier_token) throw std::logic_error("a token outlasted a rollback");
      });
}

void Workload::grow(VolumeId volume) {
  const Geometry& geometry = rig_.core().geometry;
  const uint64_t islands = islands_of(volume) + 1;
  if (islands > islands_ + 2) return;
  const SizeRequest request{.disk_bytes = size_for_islands(islands).bytes(),
                            .store_bytes = geometry.store_bytes() + 3 * geometry.segment_bytes(),
                            .exact = true};
  const VolumeRequest of_volume{model_.now().at(volume).name, request};
  change(
      "growing", volume, [&](DiskState& state) { state[volume].sectors.resize(islands * kIslandSectors); },
      [&] {
        if (volume == kMainDisk) {
          rig_.image().grow(request);
        } else {
          Lock lock = rig_.lock();
          rig_.image().volumes.change(lock, of_volume);
        }
        model_.mark_durable(model_.position());
      });
}

}  // namespace logdisk

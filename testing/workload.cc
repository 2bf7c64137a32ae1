#include "testing/workload.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <functional>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "cleaner/cleaner.h"
#include "cleaner/placement.h"
#include "cleaner/policy.h"
#include "disk/lineage_keeper.h"
#include "disk/open_image.h"
#include "disk/snapshots.h"
#include "engine/base/at_exit.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/sizes.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "engine/demand.h"
#include "engine/format/geometry.h"
#include "engine/format/point.h"
#include "engine/log/committer.h"
#include "engine/points.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"
#include "recovery/check.h"
#include "testing/random.h"
#include "testing/replica_model.h"
#include "testing/seams.h"
#include "testing/sim_store.h"

namespace logdisk {
namespace {

using namespace std::chrono_literals;

// A random geometry, from a store that cannot hold the whole disk to one with a third to spare.
Geometry tiny_geometry(Random& random, uint64_t islands, Disks disks) {
  Geometry geometry{0, random.one_in(4) ? 2 * kMinSegmentBlocks : kMinSegmentBlocks, 32};
  geometry.set_disk_size(size_for_islands(islands));
  const uint64_t table_segments = divide_up(disks == Disks::kTree ? 96 : 68, geometry.pairs_per_segment());
  const uint64_t wanted = islands * kIslandBlocks * random.between(85, disks == Disks::kTree ? 400 : 135) / 100;
  while (geometry.capacity_blocks(table_segments) < wanted) ++geometry.segment_count;
  return geometry;
}

}  // namespace

Workload::Workload(Random& random, Tally& tally, const Habits& habits)
    : random_(random),
      tally_(tally),
      habits_(habits),
      islands_(habits.disks == Disks::kTree ? 2 : random.between(4, 7)),
      rig_(tiny_geometry(random, islands_, habits.disks), {}, make_base()),
      replica_(habits.copies == Copies::kReplica ? std::make_unique<ReplicaModel>(random, tally, rig_.clock) : nullptr),
      model_(first_sectors()),
      with_points_(!random.one_in(3) || habits.many_points),
      flush_odds_(uint64_t{2} << random.below(4)),
      earlier_faults_(failed_allocations()) {
  choose_settings();
  rig_.open();
  told = rig_.image().lineage.now();
  rig_.on_interleave = [this] { let_guests_in(); };
  rig_.store.on_read = [this] {
    if (guests_ == kNobody || !rig_.core().mutex.try_lock()) return;
    rig_.core().mutex.unlock();
    if (random_.one_in(3)) let_guests_in();
  };
  rig_.store.before_change = [this](size_t transfers) {
    rig_.clock.advance(1ms + transfer_time_ * transfers);
    // A flush is under way, so a guest that needs another flush would wait for this one for ever.
    const bool could_wait = std::exchange(may_wait_, false);
    const bool was_changing = std::exchange(changing_store_, true);
    const AtExit restore([&] {
      may_wait_ = could_wait;
      changing_store_ = was_changing;
    });
    run_guests(guests_ & kWrites);
    if (has_log_device()) commit_meanwhile();
  };
  rig_.annex.before_log_change = [this] { before_log_change(); };
  rig_.around_make_room = [this](Shortage shortage, const std::function<void()>& make_room) {
    if (shortage == Shortage::kHoles && may_flush_) {
      const AllocationsMayFail ours(false);
      ++tally_["waits for holes"];
    } else if (!may_wait_) {
      throw Error(EAGAIN, "it would wait for the operation around it");
    } else if (shortage == Shortage::kNoHoles) {
      const AllocationsMayFail ours(false);
      ++tally_["writers that look for holes"];
    }
    const unsigned before = std::exchange(guests_, guests_ & kWrites);
    const AtExit restore([&] { guests_ = before; });
    make_room();
  };
}

Workload::~Workload() = default;

void Workload::choose_settings() {
  const std::array policies{&kAdaptive, &kGreedy, &kCostBenefit};
  rig_.settings = {.cache_bytes = random_.one_in(2) ? 12 * kBlockBytes : kMiB,
                   .cleaner = policies[random_.below(policies.size())],
                   .fill_holes = static_cast<FillHoles>(random_.below(3)),
                   .history_interval = 300ms};
  if (with_points_ && random_.one_in(2)) rig_.settings.history = std::chrono::seconds(random_.below(20));
  transfer_time_ = random_.one_in(2) ? 0ms : 30ms;
  if (random_.one_in(8)) rig_.store.host_limit_bytes.reset();
  if (random_.one_in(60)) rig_.store.host_limit_bytes = std::max(rig_.store.host_bytes(), rig_.store.size() * 7 / 8);
  if (random_.one_in(20)) rig_.clock.start -= 5s;
  rig_.annex.most_ranges = random_.one_in(12) ? std::optional<size_t>(random_.below(3)) : std::nullopt;
  if (has_log_device()) choose_log_device();
  if (replica_) choose_replica();
}

void Workload::before_close() {
  if (!rig_.is_open()) return;
  if (rig_.core().counters.bad_copies != 0) throw std::logic_error("the cache kept a stale block");
  const Cleaner& cleaner = rig_.image().cleaner;
  tally_["blocks cached"] += rig_.tables().blocks.size();
  tally_[fmt::format("segments cleaned by {}", cleaner.policy().name)] += cleaner.stats().segments_cleaned;
  tally_["segments returned"] += cleaner.stats().segments_returned;
  tally_["bytes of padding"] += rig_.core().log.stats().padding_bytes;
  tally_["blocks reordered"] += cleaner.stats().blocks_reordered;
  tally_["placement switches"] += cleaner.placement().switches();
  tally_["blocks in holes"] += rig_.core().log.stats().filling_holes.blocks;
  tally_["sweeps of all versions"] += rig_.image().pruner.stats().sweeps;
  tally_["versions found by the index"] += rig_.image().pruner.stats().index_items;
  tally_["blocks released"] += rig_.image().pruner.releaser().stats().blocks_released;
  tally_["blocks handed down"] += rig_.image().pruner.releaser().stats().blocks_handed_down;
  tally_["points dropped"] += rig_.tables().points_forgotten;
  const Committer& committer = rig_.core().log.committer;
  tally_["commits"] += committer.stats().commits;
  tally_["commits passed on to the store"] += committer.stats().passed_on;
  tally_["log devices that failed"] += committer.failure().empty() ? 0 : 1;
  log_changes_before_crash_.reset();
}

void Workload::step() {
  rig_.clock.advance(20ms);
  run_one(kAnybody);
}

void Workload::hoard() {
  const VolumeId volume = pick_volume();
  const auto in_use = in_use_.insert(volume);
  for (const bool empty : {false, true}) {
    for (uint64_t island = 0; island < islands_of(volume); ++island) {
      const Range range{volume, island * kIslandSectors, kIslandSectors / 2};
      empty ? zero(range) : write(range);
    }
    snapshot(volume);
  }
  const std::vector<Point>& points = rig_.engine().points().all(volume);
  const uint64_t refused = tally_["rollbacks refused on a full store"];
  for (int round = 0; round < 150 && !points.empty() && tally_["rollbacks refused on a full store"] == refused;
       ++round) {
    rollback(volume, Point(points[excess(points.size(), 2)]));
    snapshot(volume);
    if (random_.one_in(8)) step();
  }
  in_use_.erase(in_use);
}

void Workload::quietly(const std::function<void()>& action) { perform("verifying", kNobody, action); }

uint64_t Workload::passing_faults() const {
  return rig_.store.passing_faults() + failed_allocations() - earlier_faults_;
}

void Workload::end_passing_faults() {
  rig_.store.end_passing_faults();
  if (rig_.annex.log_device) rig_.annex.log_device->restart();
  stop_failing_allocations();
}

// Whether there has been a fatal error. Only a failed write or a lack of memory may cause one.
bool Workload::has_failed() {
  return rig_.store.has_failed() || (failed_allocations() != earlier_faults_ && !rig_.core().log.failure().empty());
}

void Workload::let_guests_in() {
  const AllocationsMayFail ours(false);
  run_guests(guests_);
  if (depth_ == 1 && after_guests_) after_guests_();
}

void Workload::run_one(unsigned allowed) {
  if (replica_ && depth_ == 0 && random_.one_in(6)) return replicate();
  if (random_.one_in(flush_odds_) && (allowed & kCommands) != 0) return flush();
  const uint64_t dice = random_.below(100);
  if ((dice < 4 || (habits_.many_points && dice >= 92)) && (allowed & kCommands) != 0) return command();
  if (dice >= 4 && dice < 7 && (allowed & kCheckpoints) != 0) return checkpoint();
  if (dice >= 7 && dice < 22 && (allowed & kCleaning) != 0) return clean();
  if (dice >= 22 && dice < 30 && allowed == kAnybody) return tend();
  if (dice >= 30 && dice < 32 && depth_ == 0) return read_early();
  if (dice >= 30 && dice < 38) return read();
  if (has_tree() && dice >= 42 && dice < 52 && (allowed & kCommands) != 0) return manage_volumes();
  dice >= 38 && dice < 42 ? zero(pick_range(pick_volume())) : write(pick_range(pick_volume()));
}

void Workload::run_guests(unsigned allowed) {
  if (allowed == kNobody || depth_ > 2 || !random_.one_in(allowed == kAnybody ? 2 : 4)) return;
  const bool could_wait = std::exchange(may_wait_, may_wait_ && allowed == kAnybody);
  const bool could_flush = std::exchange(may_flush_, may_flush_ && (allowed & kCommands) != 0);
  const AtExit restore([&] {
    may_wait_ = could_wait;
    may_flush_ = could_flush;
  });
  // A read may have enough guests to clean and refill the segment that it is reading.
  for (uint64_t count = random_.between(1, allowed == kAnybody && depth_ == 1 ? 24 : 3); count > 0; --count) {
    if (has_failed() || rig_.core().log.staging_full()) return;
    ++tally_["nested operations"];
    run_one(allowed);
    if (is_replicating_ && !has_failed()) replica_->note(model_);
  }
}

void Workload::perform(const char* activity, unsigned guests, const std::function<void()>& action) {
  const unsigned before = std::exchange(guests_, depth_ == 0 ? guests : guests & guests_ & kWrites);
  ++depth_;
  const AtExit restore([&] {
    guests_ = before;
    --depth_;
  });
  const bool failed_before = has_failed();
  const uint64_t faults = passing_faults();
  if (!failed_before) model_.note_epochs(rig_.tables().timelines);
  try {
    const AllocationsMayFail theirs(true);
    action();
  } catch (const std::logic_error&) {
    throw;
  } catch (const std::exception& error) {
    const bool host_full = code_of(error) == ENOSPC && rig_.store.host_limit_bytes;
    if (code_of(error) != EAGAIN && !has_failed() && passing_faults() == faults && !host_full) {
      throw std::logic_error(fmt::format("{} failed: {}", activity, error.what()));
    }
  }
  if (!failed_before && has_failed()) last_activity_ = activity;
}

// The new state is proposed first, since a crash may cut the request short after it has become durable.
void Workload::change(const char* activity, VolumeId volume, const std::function<void(DiskState&)>& expect,
                      const std::function<void()>& action) {
  const AllocationsMayFail ours(false);
  perform(activity, kNobody, [&] {
    const AllocationsMayFail still_ours(false);
    const bool failed_before = has_failed();
    const uint64_t faults = passing_faults();
    expect(model_.propose());
    try {
      const AllocationsMayFail theirs(true);
      action();
    } catch (const std::logic_error&) {
      throw;
    } catch (const std::exception& error) {
      if (!has_failed() && passing_faults() != faults) return after_failed_change(activity);
      if (failed_before || !has_failed()) model_.retract();
      if (code_of(error) != ENOSPC || !may_refuse(activity, volume)) throw;
      ++tally_[std::string_view(activity) == "rollbacks" ? "rollbacks refused on a full store"
                                                         : "writes refused on a full store"];
      return;
    }
    model_.mark_acknowledged();
    model_.note_epochs(rig_.tables().timelines);
  });
}

// A request that failed on a transient fault must have changed nothing, unless it was a rollback that had begun.
void Workload::after_failed_change(std::string_view activity) {
  end_passing_faults();
  const DiskState state = read_state(rig_.engine());
  if (activity != "rollbacks" || state != model_.now()) model_.retract();
  if (state != model_.now()) throw std::logic_error(fmt::format("{} failed, and yet changed the disk", activity));
  // Not activate(), which may write the root, and so would wait for a checkpoint around this operation.
  Lock lock = rig_.lock();
  rig_.engine().rollback().finish(lock, ignore_progress);
  model_.note_epochs(rig_.tables().timelines);
}

bool Workload::may_refuse(std::string_view activity, VolumeId volume) {
  const Tables& tables = rig_.tables();
  if (tables.totals.restoring) throw std::logic_error("an accepted rollback ran out of room");
  if (activity == "deleting") return false;
  const Points& points = rig_.engine().points();
  const Timeline& timeline = tables.timelines.at(volume);
  const uint64_t quota = timeline.profile.quota_blocks;
  const bool has_history = timeline.catalog.points().size() > timeline.catalog.named_count();
  if (activity == "writing" && quota != 0 && timeline.own_blocks + kIslandBlocks > quota && !has_history) {
    ++tally_["writes refused by a quota"];
    return true;
  }
  const size_t pins = tables.timelines.pin_count() + std::ranges::count_if(points.all(), &Point::is_pin);
  if (pins > 0 && (activity == "writing" || activity == "zeroing")) return false;
  const bool history_gave_way = points.unnamed_count() + points.unnamed_count(kEveryVolume) == 0;
  const bool full =
      tables.segments.used_blocks() + kIslandBlocks > rig_.core().room.capacity_blocks(with_points_ || has_tree());
  // Only rollbacks, and trims of an origin's blocks, can take the room that is kept for trimming.
  return full &&
         (history_gave_way || activity == "rollbacks" || activity == "cloning" ||
          (has_tree() && activity == "snapshots")) &&
         (activity != "zeroing" || habits_.many_points || has_tree());
}

Workload::Range Workload::pick_range(VolumeId volume) {
  const uint64_t unit = random_.one_in(5) ? 1 : kSectorsPerBlock;
  const uint64_t count =
      random_.between(1, random_.one_in(8) ? kIslandSectors / unit : 2 * kSectorsPerBlock / unit) * unit;
  const uint64_t island = random_.one_in(2) ? 0 : random_.below(islands_of(volume));
  return {volume, island * kIslandSectors + random_.below((kIslandSectors - count) / unit + 1) * unit, count};
}

void Workload::write(Range range) {
  Sectors values(range.count);
  const bool with_zeroes = random_.one_in(10);
  for (uint64_t i = 0; i < range.count; ++i)
    values[i] = with_zeroes && (range.first + i) / kSectorsPerBlock % 3 == 0 ? 0 : ++next_value_;
  const bool same_crc = habits_.contents == Contents::kSameCrc;
  const bool old = !same_crc && range.count == kSectorsPerBlock && range.first % kSectorsPerBlock == 0 &&
                   range.volume == kMainDisk && random_.one_in(8);
  change(
      "writing", range.volume,
      [&](DiskState& state) { std::ranges::copy(values, &state[range.volume].sectors[range.first]); },
      [&] {
        old ? write_old_block(rig_.engine(), range.first, values)
            : write_sectors(rig_.engine(), range.volume, range.first, values, same_crc);
      });
}

void Workload::zero(Range range) {
  // Part of a block is zeroed by writing it, which may be refused.
  const bool whole = range.first % kSectorsPerBlock == 0 && range.count % kSectorsPerBlock == 0;
  change(
      whole ? "zeroing" : "writing", range.volume,
      [&](DiskState& state) { std::fill_n(&state[range.volume].sectors[range.first], range.count, 0); },
      [&] { rig_.engine().zero(offset_of_sector(range.first), range.count * kSectorBytes, range.volume); });
}

void Workload::flush() {
  if (has_log_device()) return random_.one_in(6) ? flush_store() : flush_with_log_device();
  perform("flushing", kWrites, [&] {
    const uint64_t position = model_.position();
    rig_.engine().flush();
    model_.mark_durable(position);
  });
}

void Workload::clean() {
  const uint64_t dice = random_.below(12);
  perform("cleaning", kWrites | kCommands | kCheckpoints, [&] {
    Lock lock = rig_.lock();
    Cleaner& cleaner = rig_.image().cleaner;
    dice == 0 ? cleaner.return_space(lock) : cleaner.step(lock, dice < 4 ? static_cast<Mood>(dice) : Mood::kBusy);
  });
}

void Workload::checkpoint() {
  perform("checkpoints", kWrites | kCommands | kCleaning, [&] { rig_.checkpoint(); });
}

// Lists sound blocks as damaged, as a passing read error would. The list must follow them until they die or are read.
void Workload::suspect_damage() {
  const Lba first{offset_of_sector(random_.below(islands_) * kIslandSectors) / kBlockBytes};
  const VolumeId volume = pick_volume();
  perform("noting damage", kWrites, [&] {
    {
      const Lock lock = rig_.lock();
      for (Lba lba = first; lba < first + kIslandBlocks; ++lba) {
        if (const Pba place = rig_.place_of(lba.value, volume); is_own(place))
          rig_.core().note_damage(lba_in(volume, lba), place);
      }
    }
    rig_.image().save_damage();
  });
}

void Workload::claim() {
  if (const VolumeId volume = pick_volume()) return claim_volume(volume);
  perform("claiming", kWrites, [&] {
    LineageKeeper& lineage = rig_.image().lineage;
    lineage.set_holder({.seat = 1, .attachment = lineage.now().holder.attachment + 1});
    rig_.image().save_lineage();
    told = lineage.now();
  });
}

void Workload::tend() {
  const uint64_t dice = random_.below(60);
  OpenImage& image = rig_.image();
  if (dice < 3) return perform("compaction", kWrites, [&] { image.compact(ignore_progress); });
  if (dice == 3) {
    return perform("scrubbing", kWrites, [&] {
      const uint64_t faults = passing_faults();
      const CheckReport report = rig_.check();
      if (!has_failed() && passing_faults() == faults) require_clean(report);
    });
  }
  if (dice == 4) {
    return perform("upgrading", kWrites, [&] {
      const uint64_t before = rig_.tables().totals.crc_blocks;
      image.upgrade(ignore_progress);
      const AllocationsMayFail ours(false);
      tally_["blocks upgraded"] += excess(before, rig_.tables().totals.crc_blocks);
    });
  }
  if (dice == 5) return suspect_damage();
  if (dice == 59) return claim();
  if (dice >= 56) return scan();
  if (dice < 8) return perform("pruning", kWrites, [&] { image.prune_all(); });
  if (dice < 30) {
    return perform("writing behind", kWrites, [&] {
      Lock lock = rig_.lock();
      rig_.core().log.write_sealed(lock);
    });
  }
  perform("upkeep", kWrites, [&] {
    if (dice < 36)
      image.defragmenter.note_scan(lba_in(pick_volume(), {random_.below(rig_.core().geometry.disk_blocks)}));
    for (int i = 0; i < 4 && image.maintain(dice < 40 ? Mood::kIdle : Mood::kBusy); ++i) {
      const AllocationsMayFail ours(false);
      model_.note_epochs(rig_.tables().timelines);
    }
  });
}

void require_clean(const CheckReport& report) {
  if (report.clean()) return;
  throw std::logic_error(!report.table_problems.empty()    ? report.table_problems.front()
                         : !report.header_problems.empty() ? report.header_problems.front()
                                                           : "check found a damaged block");
}

}  // namespace logdisk

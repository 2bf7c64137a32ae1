#include "testing/workload.h"

#include <algorithm>

#include "disk/timestamps.h"
#include "engine/writer.h"

namespace logdisk {
namespace {

using namespace std::chrono_literals;

constexpr uint64_t kMaxIslands = 9;
constexpr uint64_t kSectorsPerBlock = kBlockBytes / kSectorBytes;

// From a store that cannot hold the whole disk to one with a third to spare.
Geometry tiny_geometry(Random& random, uint64_t islands) {
  Geometry geometry{disk_blocks_for_islands(islands), random.one_in(4) ? 2 * kMinSegmentBlocks : kMinSegmentBlocks, 32};
  const uint64_t table_segments = divide_up(56, geometry.pairs_per_segment());
  const uint64_t wanted = islands * kIslandBlocks * random.between(85, 135) / 100;
  while (geometry.capacity_blocks(table_segments) < wanted) ++geometry.segment_count;
  return geometry;
}

}  // namespace

Workload::Workload(Random& random, Tally& tally)
    : random_(random),
      tally_(tally),
      islands_(random.between(4, 7)),
      rig_(tiny_geometry(random, islands_)),
      model_(islands_),
      with_points_(!random.one_in(3)),
      flush_odds_(uint64_t{2} << random.below(4)) {
  choose_settings();
  rig_.open();
  rig_.on_interleave = [this] {
    run_guests(guests_);
    if (depth_ == 1 && after_guests_) after_guests_();
  };
  rig_.store.before_change = [this](size_t transfers) {
    rig_.clock.advance(1ms + transfer_time_ * transfers);
    // A flush is under way, and whatever needs another would wait for it.
    const bool could_wait = std::exchange(may_wait_, false);
    const AtExit restore([&] { may_wait_ = could_wait; });
    run_guests(guests_ & kWrites);
  };
  rig_.around_make_room = [this](const std::function<void()>& make_room) {
    if (!may_wait_) throw Error(EAGAIN, "it would wait for the operation around it");
    const unsigned before = std::exchange(guests_, guests_ & kWrites);
    const AtExit restore([&] { guests_ = before; });
    make_room();
  };
}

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
}

void Workload::before_close() {
  if (!rig_.is_open()) return;
  if (rig_.engine().counters.bad_copies != 0) throw std::logic_error("the cache kept a stale block");
  const Cleaner& cleaner = rig_.volume().cleaner;
  tally_["blocks cached"] += rig_.tables().blocks.size();
  tally_[fmt::format("segments cleaned by {}", cleaner.policy().name)] += cleaner.stats().segments_cleaned;
  tally_["segments returned"] += cleaner.stats().segments_returned;
  tally_["bytes of padding"] += rig_.engine().log.stats().padding_bytes;
  tally_["blocks reordered"] += cleaner.stats().blocks_reordered;
  tally_["placement switches"] += cleaner.placement().switches();
  tally_["blocks in holes"] += rig_.engine().log.stats().costs[1].blocks;
  tally_["points dropped"] += rig_.tables().points_forgotten;
}

void Workload::step() {
  rig_.clock.advance(20ms);
  run_one(kAnybody);
}

void Workload::run_one(unsigned allowed) {
  if (random_.one_in(flush_odds_) && (allowed & kCommands) != 0) return flush();
  const uint64_t dice = random_.below(100);
  if (dice < 4 && (allowed & kCommands) != 0) return command();
  if (dice >= 4 && dice < 7 && (allowed & kCheckpoints) != 0) return checkpoint();
  if (dice >= 7 && dice < 22 && (allowed & kCleaning) != 0) return clean();
  if (dice >= 22 && dice < 30 && allowed == kAnybody) return tend();
  if (dice >= 30 && dice < 38) return read();
  dice >= 38 && dice < 42 ? zero() : write();
}

void Workload::run_guests(unsigned allowed) {
  if (allowed == kNobody || depth_ > 2 || !random_.one_in(allowed == kAnybody ? 2 : 4)) return;
  const bool could_wait = std::exchange(may_wait_, may_wait_ && allowed == kAnybody);
  const AtExit restore([&] { may_wait_ = could_wait; });
  // A reader may be overtaken by enough to clean and refill the segment that it is reading.
  for (uint64_t count = random_.between(1, allowed == kAnybody && depth_ == 1 ? 24 : 3); count > 0; --count) {
    if (rig_.store.has_failed() || rig_.engine().log.staging_full()) return;
    ++tally_["nested operations"];
    run_one(allowed);
  }
}

void Workload::perform(const char* activity, unsigned guests, const std::function<void()>& action) {
  const unsigned before = std::exchange(guests_, depth_ == 0 ? guests : guests & guests_ & kWrites);
  ++depth_;
  const AtExit restore([&] {
    guests_ = before;
    --depth_;
  });
  const bool failed_before = rig_.store.has_failed();
  if (!failed_before) model_.note_epoch(rig_.tables().totals.epoch);
  try {
    action();
  } catch (const Error& error) {
    if (error.code() != EAGAIN && !rig_.store.has_failed() &&
        !(error.code() == ENOSPC && rig_.store.host_limit_bytes)) {
      throw std::logic_error(fmt::format("{} failed: {}", activity, error.what()));
    }
  }
  if (!failed_before && rig_.store.has_failed()) last_activity_ = activity;
}

// The new state is proposed first, since a crash may cut the request short after it has become durable.
void Workload::change(const char* activity, const std::function<void(DiskState&)>& expect,
                      const std::function<void()>& action) {
  perform(activity, kNobody, [&] {
    const bool failed_before = rig_.store.has_failed();
    expect(model_.propose());
    try {
      action();
    } catch (const Error& error) {
      if (failed_before || !rig_.store.has_failed()) model_.retract();
      const bool no_history = rig_.tables().catalog.named_count() == rig_.tables().catalog.points().size();
      const bool full =
          rig_.tables().segments.used_blocks() + kIslandBlocks > rig_.engine().capacity_blocks(with_points_);
      if (error.code() != ENOSPC || !full || !no_history || std::string_view(activity) == "zeroing") throw;
      ++tally_["writes refused on a full store"];
      return;
    }
    model_.note_epoch(rig_.tables().totals.epoch);
  });
}

std::pair<uint64_t, uint64_t> Workload::pick_range() {
  const uint64_t islands = model_.now().sectors.size() / kIslandSectors;
  const uint64_t unit = random_.one_in(5) ? 1 : kSectorsPerBlock;
  const uint64_t count =
      random_.between(1, random_.one_in(8) ? kIslandSectors / unit : 2 * kSectorsPerBlock / unit) * unit;
  const uint64_t island = random_.one_in(2) ? 0 : random_.below(islands);
  return {island * kIslandSectors + random_.below((kIslandSectors - count) / unit + 1) * unit, count};
}

void Workload::write() {
  const auto [first, count] = pick_range();
  Sectors values(count);
  const bool with_zeroes = random_.one_in(10);
  for (uint64_t i = 0; i < count; ++i)
    values[i] = with_zeroes && (first + i) / kSectorsPerBlock % 3 == 0 ? 0 : ++next_value_;
  const uint64_t start = first;
  change(
      "writing", [&](DiskState& state) { std::ranges::copy(values, &state.sectors[start]); },
      [&] { write_sectors(rig_.engine(), start, values); });
}

void Workload::zero() {
  const std::pair<uint64_t, uint64_t> range = pick_range();
  // Part of a block is zeroed by writing it, which may be refused.
  const bool whole = range.first % kSectorsPerBlock == 0 && range.second % kSectorsPerBlock == 0;
  change(
      whole ? "zeroing" : "writing",
      [&](DiskState& state) { std::fill_n(&state.sectors[range.first], range.second, 0); },
      [&] { logdisk::zero(rig_.engine(), offset_of_sector(range.first), range.second * kSectorBytes); });
}

void Workload::read() {
  if (rig_.store.has_failed()) return;
  const std::pair<uint64_t, uint64_t> range = pick_range();
  const auto expected = [&] {
    return Sectors(&model_.now().sectors[range.first], &model_.now().sectors[range.first] + range.second);
  };
  // It takes its snapshot of the map before the guests run, or again after them.
  std::vector<Sectors> allowed{expected()};
  const bool outermost = depth_ == 0;
  if (outermost) after_guests_ = [&] { allowed.push_back(expected()); };
  const AtExit restore([&] {
    if (outermost) after_guests_ = nullptr;
  });
  perform("reading", outermost ? kAnybody : kNobody, [&] {
    const Sectors found = read_sectors(rig_.engine(), kLive, range.first, range.second);
    if (!rig_.store.has_failed() && std::ranges::find(allowed, found) == allowed.end())
      throw std::logic_error("a read returned wrong data");
  });
}

void Workload::flush() {
  perform("flushing", kWrites, [&] {
    const uint64_t position = model_.position();
    rig_.engine().flush();
    model_.mark_durable(position);
  });
}

void Workload::command() {
  const std::vector<Point>& points = rig_.tables().catalog.points();
  const uint64_t dice = random_.below(20);
  if (rig_.store.has_failed()) return;
  if (dice == 0 && depth_ == 0) return grow();
  if (!with_points_) return;
  if (dice < 7 || points.empty()) {
    const std::string name = fmt::format("a snapshot with a long name, number {}", ++snapshots_made_);
    const Epoch epoch = rig_.tables().totals.epoch;
    return change(
        "snapshots", [&](DiskState& state) { state.snapshots[name] = epoch; },
        [&] {
          rig_.snapshot(name);
          model_.mark_durable(model_.position());
        });
  }
  const Point point = points[random_.below(points.size())];
  if (dice < 10) return rollback(point);
  const std::string name = point.name.empty() ? fmt::format("named {}", ++snapshots_made_) : point.name;
  change(
      "snapshots",
      [&](DiskState& state) {
        point.name.empty() ? void(state.snapshots[name] = point.epoch) : void(state.snapshots.erase(name));
      },
      [&] {
        Lock lock = rig_.lock();
        Snapshots& snapshots = rig_.volume().snapshots;
        point.name.empty() ? snapshots.create(lock, name, format_time(point.time)) : snapshots.remove(lock, name);
        model_.mark_durable(model_.position());
      });
}

void Workload::rollback(const Point& point) {
  // Abandoning one half way would leave it for a client's connection to finish, and there are none here.
  if (!may_wait_ || rig_.store.host_limit_bytes) return;
  change(
      "rollbacks",
      [&](DiskState& state) {
        const size_t size = state.sectors.size();
        state.sectors = model_.at_point(point.epoch);
        state.sectors.resize(size);
      },
      [&] {
        rig_.rollback('@' + format_time(point.time));
        model_.mark_durable(model_.position());
      });
}

void Workload::grow() {
  const Geometry& geometry = rig_.engine().geometry;
  const uint64_t islands = model_.now().sectors.size() / kIslandSectors + 1;
  if (islands > std::min(kMaxIslands, islands_ + 2)) return;
  const SizeRequest request{disk_blocks_for_islands(islands) * kBlockBytes,
                            geometry.store_bytes() + 3 * geometry.segment_bytes()};
  change(
      "growing", [&](DiskState& state) { state.sectors.resize(islands * kIslandSectors); },
      [&] {
        rig_.volume().grow(request);
        model_.mark_durable(model_.position());
      });
}

void Workload::clean() {
  const uint64_t dice = random_.below(12);
  perform("cleaning", kWrites | kCommands | kCheckpoints, [&] {
    Lock lock = rig_.lock();
    Cleaner& cleaner = rig_.volume().cleaner;
    dice == 0 ? cleaner.return_space(lock) : cleaner.step(lock, dice < 4 ? static_cast<Mood>(dice) : Mood::kBusy);
  });
}

void Workload::checkpoint() {
  perform("checkpoints", kWrites | kCommands | kCleaning, [&] { rig_.checkpoint(); });
}

void Workload::tend() {
  const uint64_t dice = random_.below(60);
  Volume& volume = rig_.volume();
  if (dice == 0) return perform("compaction", kWrites, [&] { volume.compact(ignore_progress); });
  if (dice == 1) {
    return perform("scrubbing", kWrites, [&] {
      const CheckReport report = rig_.check();
      if (!rig_.store.has_failed()) require_clean(report);
    });
  }
  if (dice < 30) {
    return perform("writing behind", kWrites, [&] {
      Lock lock = rig_.lock();
      rig_.engine().log.write_sealed(lock);
    });
  }
  perform("upkeep", kWrites, [&] {
    if (dice < 36) volume.defragmenter.note_scan({random_.below(rig_.engine().geometry.disk_blocks)});
    for (int i = 0; i < 4 && volume.maintain(dice < 40 ? Mood::kIdle : Mood::kBusy); ++i)
      model_.note_epoch(rig_.tables().totals.epoch);
  });
}

void require_clean(const CheckReport& report) {
  if (report.clean()) return;
  throw std::logic_error(!report.table_problems.empty()    ? report.table_problems.front()
                         : !report.header_problems.empty() ? report.header_problems.front()
                                                           : "check found a damaged block");
}

}  // namespace logdisk

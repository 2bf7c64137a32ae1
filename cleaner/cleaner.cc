#include "cleaner/cleaner.h"

#include <algorithm>
#include <array>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <iterator>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "cleaner/host_space.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/log/holes.h"
#include "engine/survey.h"
#include "engine/tables/segments.h"

namespace logdisk {
namespace {

// Keep few segments free: the more room garbage has, the emptier each victim is.
constexpr uint64_t kMarginBytes = 8 * kMiB;
// The fewest free segments that the cleaner aims for: what a small write needs, and one more.
constexpr uint64_t kLeastFree = kReserveSegments + 2;
constexpr uint64_t kHoleSupplyBlocks = 2048;
// Up to this much free space stays allocated on the host, since syncing an overwrite is much faster than syncing newly
// allocated blocks.
constexpr uint64_t kPoolBytes = 16 * kMiB;
// A segment that could not be cleaned is retried after a delay that doubles from kFirstRetry to kLastRetry.
constexpr Duration kFirstRetry = std::chrono::seconds(1);
constexpr Duration kLastRetry = std::chrono::minutes(10);

Stream stream_for(const Segment& victim) { return victim.generation == 0 ? Stream::kYoung : Stream::kOld; }

}  // namespace

class Cleaner::Turn {
 public:
  Turn(Cleaner& cleaner, Lock& lock) : cleaner_(cleaner) {
    const uint64_t ticket = cleaner.tickets_++;
    cleaner.turn_ended_.wait(lock, [&]() REQUIRES(engine_lock) { return cleaner.serving_ == ticket; });
  }
  Turn(const Turn&) = delete;
  Turn& operator=(const Turn&) = delete;
  ~Turn() {
    cleaner_.engine_.set_aside(0);
    cleaner_.update_pressure();
    ++cleaner_.serving_;
    cleaner_.turn_ended_.notify_all();
  }

 private:
  Cleaner& cleaner_;
};

Cleaner::Cleaner(Engine& engine, const Policy& policy, FillHoles fill_holes)
    : engine_(engine), policy_(policy), relocator_(engine), placement_(fill_holes) {
  update_pressure();
}

template <class Work>
bool Cleaner::in_turn(Lock& lock, Work work) {
  const Turn turn(*this, lock);
  engine_.log().throw_if_failed();
  return engine_.or_fail_without_memory(work);
}

bool Cleaner::step(Lock& lock, Mood mood) {
  relocator_.allocate_buffer();
  return in_turn(lock, [&]() REQUIRES(engine_lock) {
    retry_stuck_when_due();
    return mood < Mood::kIdle ? keep_up(lock, mood) : tidy(lock, mood);
  });
}

bool Cleaner::retry_stuck() {
  if (segments().stuck_count() == 0) return false;
  engine_.retry_stuck();
  return true;
}

void Cleaner::retry_stuck_when_due() {
  const Duration now = engine_.clock().elapsed();
  if (now < retry_time_) return;
  retry_delay_ = retry_stuck() ? std::clamp(2 * retry_delay_, kFirstRetry, kLastRetry) : Duration{};
  retry_time_ = now + retry_delay_;
}

bool Cleaner::tidy(Lock& lock, Mood mood) {
  engine_.want_holes(0);
  engine_.clear_holes();
  const uint64_t blocks = engine_.geometry().segment_blocks;
  const bool thorough = mood == Mood::kThorough;
  const uint64_t worthwhile = std::min(engine_.geometry().usable_blocks() - 1, blocks - blocks / (thorough ? 20 : 12));
  // Idle cleaning takes one victim at a time, so that a returning client does not wait long.
  return (too_much_garbage(mood) && clean(lock, kGreedy, worthwhile, thorough ? Relocator::kMaxCopies : 1)) ||
         release_dying(lock);
}

bool Cleaner::keep_up(Lock& lock, Mood mood) {
  const uint64_t target = target_segments();
  const uint64_t coming = segments().available_count() + segments().dying_count();
  const uint64_t usable = engine_.geometry().usable_blocks();
  const bool scarce = coming < kLeastFree + 2 * margin_segments();
  if (const std::optional<SegmentId> best = scarce ? victim(policy_, usable) : std::nullopt) {
    const Effort& appending = engine_.log().stats().appending;
    const Effort& filling = engine_.log().stats().filling_holes;
    placement_.observe(engine_.clock().elapsed(), {appending, {filling.blocks, filling.time + searching_}, cleaning_},
                       ratio(segments()[*best].used, engine_.geometry().segment_blocks));
  }
  if (scarce && placement_.fills_holes()) {
    if (supply_holes(lock)) return true;
  } else {
    engine_.want_holes(0);
    engine_.clear_holes();
  }
  if (coming < target && clean(lock, policy_, usable, Relocator::kMaxCopies)) return true;
  if (mood == Mood::kGap && scarce && !placement_.fills_holes() && clean(lock, policy_, usable, 1)) return true;
  return segments().available_count() < target && release_dying(lock);
}

bool Cleaner::free_some(Lock& lock, bool desperate) {
  relocator_.allocate_buffer();
  return in_turn(lock, [&]() REQUIRES(engine_lock) {
    if (desperate) engine_.clear_holes();
    const uint64_t usable = engine_.geometry().usable_blocks();
    return release_dying(lock) || clean(lock, desperate ? kGreedy : policy_, usable, Relocator::kMaxCopies) ||
           engine_.clear_holes();
  });
}

void Cleaner::refill_holes(Lock& lock) {
  in_turn(lock, [&]() REQUIRES(engine_lock) {
    try {
      return !engine_.log().holes.ran_out() || supply_holes(lock) || engine_.clear_holes();
    } catch (const Error&) {
      // Appending reads nothing, so the write need not fail. The next step meets the error again.
      return engine_.clear_holes();
    }
  });
}

bool Cleaner::await_step(Lock& lock) {
  const uint64_t running = serving_;
  if (running == tickets_) return false;
  turn_ended_.wait(lock, [&]() REQUIRES(engine_lock) { return serving_ != running; });
  return true;
}

// Frees the empty segments that only wait for the log to become durable.
bool Cleaner::release_dying(Lock& lock) {
  if (segments().dying_count() == 0) return false;
  engine_.flush(lock);
  return true;
}

bool Cleaner::supply_holes(Lock& lock) {
  const Holes& holes = engine_.log().holes;
  const uint64_t supply =
      std::clamp<uint64_t>((segments().victims().garbage_blocks() + holes.count()) / 2, 2, kHoleSupplyBlocks);
  engine_.want_holes(supply / 2);
  if (holes.count() >= engine_.wanted_holes()) return false;
  const Duration start = engine_.clock().elapsed();
  bool found = false;
  for (uint64_t rounds = 0; holes.count() < supply && rounds < supply; ++rounds) {
    // The emptiest segment has the longest runs of consecutive holes.
    const std::optional<SegmentId> id =
        victim(kGreedy, engine_.geometry().segment_blocks - divide_up(engine_.geometry().segment_blocks, 128));
    if (!id) break;
    std::vector<Pba> dead = find_holes(lock, *id);
    if (dead.empty()) continue;
    engine_.add_holes(*id, std::move(dead));
    found = true;
    engine_.interleave(lock);
  }
  searching_ += engine_.clock().elapsed() - start;
  if (found) engine_.flush(lock);
  return found;
}

// Claims the segment and returns its holes. If it has no usable hole, the claim is given up.
std::vector<Pba> Cleaner::find_holes(Lock& lock, SegmentId id) {
  const Geometry& geometry = engine_.geometry();
  engine_.claim(id);
  std::vector<Pba> dead;
  try {
    const uint64_t blocks = engine_.allocate(lock, id) ? geometry.segment_blocks : 0;
    for (uint64_t done = 0; done < blocks; done += kSurveyBlocks) {
      std::ranges::copy(engine_.survey(lock, geometry.start_of(id) + done).dead, std::back_inserter(dead));
    }
  } catch (const Error&) {
    engine_.close(id);
    throw;
  }
  // If the tables disagree, nothing in the segment can be trusted to be dead.
  if (dead.size() + segments()[id].used > geometry.segment_blocks) dead.clear();
  if (dead.empty()) engine_.close_stuck(id);
  return dead;
}

bool Cleaner::clean(Lock& lock, const Policy& policy, uint64_t most_used, uint64_t batch_blocks) {
  const Duration start = engine_.clock().elapsed();
  const uint64_t segment_blocks = engine_.geometry().segment_blocks;
  // Several victims share one sync, but a batch is limited to half of the margin of free segments.
  batch_blocks = std::min(batch_blocks, margin_segments() * segment_blocks / 2);
  std::vector<SegmentId> victims;
  std::array<uint64_t, kStreams> copies{};
  uint64_t total = 0;
  while (victims.empty() || (victims.size() + 1) * segment_blocks <= batch_blocks) {
    const std::optional<SegmentId> id = victim(policy, most_used);
    if (!id) break;
    const Segment segment = segments()[*id];
    copies[static_cast<size_t>(stream_for(segment))] += segment.used;
    const uint64_t needed = relocator_.segments_needed(copies);
    if (engine_.provision(needed) < needed) break;
    engine_.set_aside(needed);
    engine_.claim(victims.emplace_back(*id));
    total += segment.used;
  }
  if (victims.empty()) return false;

  try {
    evacuate(lock, victims);
  } catch (const Error&) {
    for (const SegmentId id : victims) engine_.close(id);
    throw;
  }
  for (const SegmentId id : victims) {
    stats_.segments_cleaned += segments()[id].used == 0 ? 1 : 0;
    engine_.close_stuck(id);
  }
  const Duration spent = engine_.clock().elapsed() - start;
  cleaning_ = {cleaning_.blocks + victims.size() * segment_blocks, cleaning_.time + spent};
  pacer_.observe(spent, victims.size() * segment_blocks - total);
  return true;
}

void Cleaner::evacuate(Lock& lock, std::span<const SegmentId> victims) {
  std::vector<Copy> copies;
  const auto relocate = [&]() REQUIRES(engine_lock) {
    stats_.blocks_moved += relocator_.relocate(lock, std::exchange(copies, {}), true);
    // Moves lengthen the log's tail and dirty pages, as writes do.
    engine_.checkpoint_if_overdue(lock);
  };
  for (const SegmentId id : victims) {
    // A victim that is only partly copied uses free space and frees none, and such losses must not use up the reserve.
    // A large segment is copied in pieces, so when the reserve is short, first check that all of it can be read.
    const bool risky =
        engine_.geometry().segment_blocks > kSurveyBlocks && segments().available_count() < kReserveSegments;
    if (!engine_.allocate(lock, id) || (risky && !is_readable(lock, id))) continue;
    for (uint64_t done = 0; done < engine_.geometry().segment_blocks; done += kSurveyBlocks) {
      if (copies.size() + std::min<uint64_t>(kSurveyBlocks, segments()[id].used) > Relocator::kMaxCopies) relocate();
      const Survey found = engine_.survey(lock, engine_.geometry().start_of(id) + done);
      if (!found.complete) break;
      for (const Version& version : found.occupants) {
        if (copies.size() < Relocator::kMaxCopies) copies.push_back({stream_for(segments()[id]), version});
      }
    }
  }
  relocate();
}

bool Cleaner::is_readable(Lock& lock, SegmentId id) {
  for (uint64_t done = 0; done < engine_.geometry().segment_blocks; done += kSurveyBlocks) {
    const Survey found = engine_.survey(lock, engine_.geometry().start_of(id) + done);
    if (!found.complete || !relocator_.can_read(lock, found.occupants)) return false;
  }
  return true;
}

bool Cleaner::reorder(Lock& lock, const std::function<std::vector<Version>()>& find_blocks) {
  relocator_.allocate_buffer();
  return in_turn(lock, [&]() REQUIRES(engine_lock) {
    std::vector<Copy> copies;
    for (const Version& version : find_blocks()) copies.push_back({Stream::kOrdered, version});
    // Unlike cleaning, this frees no segment, so it must leave the reserve alone.
    const uint64_t needed = relocator_.segments_needed({0, 0, copies.size()}) + kReserveSegments - 1;
    if (engine_.provision(needed) < needed) return false;
    engine_.set_aside(needed);
    stats_.blocks_reordered += relocator_.relocate(lock, std::move(copies), false);
    return true;
  });
}

bool Cleaner::return_space(Lock& lock) {
  return in_turn(lock, [&]() REQUIRES(engine_lock) {
    // A rollback under way was admitted on the strength of the free segments, so they must keep their host space.
    if (engine_.tables().totals.restoring) return false;
    const uint64_t pool = std::min(kPoolBytes / engine_.geometry().segment_bytes(), target_segments());
    const uint64_t returned =
        return_segments(engine_, lock, std::max(kLeastFree, pool) + engine_.room().segments_owed(0));
    stats_.segments_returned += returned;
    return returned > 0;
  });
}

uint64_t Cleaner::margin_segments() const {
  const Geometry& geometry = engine_.geometry();
  return std::max<uint64_t>(2, std::min(kMarginBytes / geometry.segment_bytes(),
                                        engine_.room().spare_blocks() / geometry.segment_blocks / 8));
}

// The number of free segments to aim for. It has no margin while clients' data goes into holes: the log then needs few
// segments, and a checkpoint frees those without any cleaning.
uint64_t Cleaner::target_segments() const { return kLeastFree + (engine_.wanted_holes() > 0 ? 0 : margin_segments()); }

std::optional<SegmentId> Cleaner::victim(const Policy& policy, uint64_t most_used) const {
  return choose_victim(policy, segments(), engine_.geometry(), engine_.tables().totals.clock, most_used);
}

// Idle cleaning goes on until garbage is under both a sixth of the data and half of the spare room.
bool Cleaner::too_much_garbage(Mood mood) const {
  if (mood == Mood::kThorough) return true;
  const uint64_t tolerated = std::min(segments().used_blocks() / 6, engine_.room().spare_blocks() / 2);
  return segments().victims().garbage_blocks() > tolerated + 4 * uint64_t{engine_.geometry().segment_blocks};
}

void Cleaner::update_pressure() {
  const uint64_t target = target_segments();
  const uint64_t coming = segments().available_count() + segments().dying_count();
  engine_.want_segments(target);
  // Slowing writers helps only if there is something to clean meanwhile.
  const bool helps = coming < target && victim(kGreedy, engine_.geometry().usable_blocks());
  pacer_.set_pressure(helps ? ratio(target - coming, margin_segments()) : 0);
}

}  // namespace logdisk

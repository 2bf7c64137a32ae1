#include "engine/core.h"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <span>

#include "engine/base/at_exit.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/types.h"
#include "engine/demand.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"
#include "engine/tables/block_map.h"
#include "engine/tables/segments.h"
#include "engine/tables/timeline.h"

namespace logdisk {
namespace {

// Host space is allocated in chunks of this size, since each allocation waits for the writes in flight.
constexpr uint64_t kProvisionBytes = 16 * kMiB;
constexpr Duration kLongestHold = std::chrono::microseconds(500);
constexpr Duration kYieldTime = std::chrono::microseconds(50);

}  // namespace

Core::Core(Store& opened, Clock& time, Background& upper, const Geometry& sizes, const Root& root,
           const EngineOptions& options)
    : store(opened),
      clock(time),
      background(upper),
      healer(options.healer),
      image_id(root.seal.image_id),
      geometry(sizes),
      tables(store, geometry, root, options.cache_bytes / kBlockBytes),
      room(geometry, tables),
      log(store, clock, geometry, tables.segments, image_id),
      schedule(tables.pages, log.length(), tables.work()),
      base(options.base) {
  tables.moves_keep_age = options.moves_keep_age;
  tables.pages.report_damage_to([this]() REQUIRES(engine_lock) {
    if (!tables.damage.in_tables()) bells.checkpoint.ring();
    tables.damage.set_in_tables(true);
  });
}

bool Core::admit(Lock& lock, const Demand& demand) {
  if (!store.writable()) throw Error(EROFS, "the image is open read-only; check its permissions");
  log.throw_if_failed();
  if (shortage(demand) != Shortage::kNone) {
    const Duration start = clock.elapsed();
    const auto awaited = awaited_segments_.insert(demand.segments(geometry));
    const AtExit done([&]() REQUIRES(engine_lock) { awaited_segments_.erase(awaited); });
    background.make_room(lock, demand);
    counters.waited += clock.elapsed() - start;
    return false;
  }
  if (!log.staging_full()) return true;
  log.wait_for_staging(lock);
  return false;
}

bool Core::admit(Lock& lock, const Demand& demand, std::span<Entry> entries) {
  if (!admit(lock, demand)) return false;
  if (demand.new_versions > 0) {
    const uint8_t flags = indexes(demand) ? 0 : kUnindexed;
    for (Entry& entry : entries) entry.flags = flags;
  }
  return tables.pages.load(lock, [&]() REQUIRES(engine_lock) { touch(entries); });
}

void Core::touch(std::span<const Entry> entries) {
  tables.touch(entries);
  const uint64_t blocks = std::ranges::count(entries, EntryKind::kWrite, &Entry::kind);
  log.for_each_upcoming(blocks, entries.size(), [this](Pba first, uint64_t count) REQUIRES(engine_lock) {
    for (PageId page = BlockMap::page_for(first); page <= BlockMap::page_for(first + count - 1); ++page) {
      tables.pages.touch({page});
    }
  });
}

void Core::commit(std::span<Entry> entries) {
  log.throw_if_failed();
  touch(entries);
  commit_loaded(entries, {});
}

void Core::commit_loaded(std::span<Entry> entries, std::span<const std::byte* const> data) {
  log.throw_if_failed();
  log.reserve(entries.size());
  // An error here is fatal: the tables would hold part of a request, and must never be checkpointed.
  log.or_fail([&]() REQUIRES(engine_lock) {
    log.append(entries, data);
    past_in_doubt = true;
    for (const Entry& entry : entries) tables.apply(entry);
    past_in_doubt = false;
    log.finish_request();
  });
  tables.evict();

  log.has_sealed() ? bells.log.ring() : bells.log.nudge();
  if (checkpoint_due()) bells.checkpoint.ring();
  const bool wanting = tables.segments.available_count() < wanted_segments || log.holes.count() < wanted_holes;
  wanting ? bells.cleaner.ring() : bells.cleaner.nudge();
}

Shortage Core::lack_of_capacity(const Demand& demand, uint64_t new_pages) const {
  const Timeline* volume = demand.new_blocks > 0 ? tables.timelines.find(demand.volume) : nullptr;
  const uint64_t quota = volume != nullptr ? volume->profile.quota_blocks : 0;
  if (quota != 0 && demand.new_blocks > excess(quota, volume->own_blocks)) return Shortage::kQuota;
  const uint64_t blocks = demand.new_blocks;
  if (tables.totals.restoring && !demand.restores && blocks + new_pages > 0 &&
      !(rollback_pages && room.fits(new_pages + *rollback_pages, blocks))) {
    return Shortage::kRollback;
  }
  const bool fits = (blocks == 0 || blocks <= room.spare_blocks()) && (new_pages == 0 || room.fits(new_pages));
  return fits ? Shortage::kNone : Shortage::kCapacity;
}

Shortage Core::shortage(const Demand& demand) {
  const uint64_t pages = room.pages_for(demand.new_versions, false) + demand.new_pages;
  if (const Shortage lack = lack_of_capacity(demand, pages); lack != Shortage::kNone) return lack;
  if (schedule.overdue()) return Shortage::kCheckpoint;

  uint64_t needed = std::max(demand.segments(geometry), geometry.segments_for(demand.log_blocks) + cleaner_segments);
  // Ask for as many segments as the largest waiting request, so that small writes cannot starve it.
  if (demand.log_blocks > 0 && !awaited_segments_.empty()) needed = std::max(needed, *awaited_segments_.rbegin());
  const auto provided = [&](uint64_t new_pages)
                            REQUIRES(engine_lock) { return provision(needed, new_pages) >= needed; };
  if (!provided(pages)) return Shortage::kSegments;
  if (demand.new_versions > 0 && indexes(demand)) {
    // If provisioning finds the host full, indexes() turns false, and the request goes ahead without the death index.
    const uint64_t with_index = room.pages_for(demand.new_versions, true) + demand.new_pages;
    if (!provided(with_index) && indexes(demand)) return Shortage::kSegments;
  }
  if (demand.log_blocks > 0 && log.holes.ran_out()) return Shortage::kNoHoles;
  return log.holes.await_flush(demand.log_blocks, log.durable()) ? Shortage::kHoles : Shortage::kNone;
}

uint64_t Core::provision(uint64_t count, uint64_t new_pages) {
  const uint64_t owed = room.segments_owed(new_pages);
  Segments& segments = tables.segments;
  if (segments.ready_count() < count + owed && segments.free_count() > segments.ready_count()) {
    log.or_fail_without_memory([&]() REQUIRES(engine_lock) {
      segments.provision(store, count + owed, kProvisionBytes / geometry.segment_bytes());
    });
  }
  return excess(segments.ready_count(), owed);
}

void Core::note_damage(Lba lba, Pba place) {
  try {
    // The block may have died since it was read. Nothing would ever take it off the list then.
    for (const Timeline* at = tables.timelines.find(volume_of(lba)); at != nullptr; at = at->origin) {
      if (!tables.version_at(lba_in(at->id, block_of(lba)), place)) continue;
      if (tables.damage.add({lba, place})) bells.checkpoint.ring();
      return;
    }
  } catch (const Error&) {
    // The caller reports the block anyway, and the next read of it tries again.
  }
}

void Core::change_store(Lock& lock, const std::function<void(Store&)>& change) {
  log.throw_if_failed();
  log.or_fail([&]() REQUIRES(engine_lock) {
    const Unlocked unlocked(lock);
    change(store);
  });
  log.throw_if_failed();
}

void Core::yield(Lock& lock) {
  tables.evict();
  if (clock.elapsed() - yielded_ >= kLongestHold) {
    {
      const Unlocked unlocked(lock);
      clock.sleep(kYieldTime);
    }
    yielded_ = clock.elapsed();
  }
  interleave(lock);
}

void Core::interleave(Lock& lock) {
  const Unlocked unlocked(lock);
  background.interleave();
}

}  // namespace logdisk

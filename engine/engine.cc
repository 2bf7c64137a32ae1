#include "engine/engine.h"

#include "engine/error.h"

namespace logdisk {
namespace {

// Host space is taken in runs of this size, since each allocation waits for the writes in flight.
constexpr uint64_t kProvisionBytes = 16 * kMiB;
constexpr Duration kLongestHold = std::chrono::microseconds(500);
constexpr Duration kYieldTime = std::chrono::microseconds(50);
// A version takes 32 bytes in a page that may be half empty and has two places.
constexpr uint64_t kVersionsPerStoreBlock = 30;
// New pages that one request and a checkpoint can add, apart from past versions.
constexpr uint64_t kPageMargin = 24;

}  // namespace

Engine::Engine(Store& opened, Clock& time, Background& upper, const Geometry& sizes, const Root& root,
               uint64_t cache_bytes)
    : store(opened),
      clock(time),
      background(upper),
      image_id(root.seal.image_id),
      geometry(sizes),
      tables(store, geometry, root, cache_bytes / kBlockBytes),
      log(store, clock, geometry, tables.segments, image_id),
      schedule(tables.pages, log.length()) {}

bool Engine::admit(Lock& lock, const Demand& demand) {
  if (!store.writable()) throw Error(EROFS, "the image is open read-only; check its permissions");
  log.throw_if_failed();
  if (shortage(demand) != Shortage::kNone) {
    const Duration start = clock.elapsed();
    const auto awaited = awaited_segments_.insert(demand.segments(geometry));
    const AtExit done([&] { awaited_segments_.erase(awaited); });
    background.make_room(lock, demand);
    counters.waited += clock.elapsed() - start;
    return false;
  }
  if (!log.staging_full()) return true;
  log.wait_for_staging(lock);
  return false;
}

void Engine::commit(std::span<Entry> entries, std::span<const std::byte* const> data) {
  log.throw_if_failed();
  try {
    log.append(entries, data);
    for (const Entry& entry : entries) tables.apply(entry);
  } catch (const std::exception& cause) {
    // The tables hold part of a request now, and must never reach the store.
    log.fail(cause);
    log.throw_if_failed();
  }
  log.close_filled();
  tables.trim();

  log.has_sealed() ? log_bell.ring() : log_bell.nudge();
  if (checkpoint_due()) checkpoint_bell.ring();
  const bool wanting = tables.segments.available_count() < wanted_segments || log.holes.count() < wanted_holes;
  wanting ? cleaner_bell.ring() : cleaner_bell.nudge();
}

void Engine::flush() {
  Lock lock(mutex);
  log.flush(lock, Asker::kClient);
}

Shortage Engine::shortage(const Demand& demand) {
  if (demand.new_blocks > 0 && demand.new_blocks > spare_blocks()) return Shortage::kCapacity;
  if (demand.refusable && demand.new_versions > 0 && !tables.catalog.points().empty() && !has_room_for_versions(0))
    return Shortage::kCapacity;
  if (schedule.overdue()) return Shortage::kCheckpoint;

  uint64_t needed = demand.segments(geometry);
  // Small writes must not starve a large one that waits.
  if (demand.log_blocks > 0 && !awaited_segments_.empty()) needed = std::max(needed, *awaited_segments_.rbegin());
  return provision(needed, most_splits(demand.new_versions)) >= needed ? Shortage::kNone : Shortage::kSegments;
}

uint64_t Engine::provision(uint64_t count, uint64_t new_pages) {
  const uint64_t owed = segments_owed(new_pages);
  Segments& segments = tables.segments;
  if (segments.ready_count() < count + owed && segments.free_count() > segments.ready_count()) {
    segments.provision(store, count + owed + kProvisionBytes / geometry.segment_bytes());
  }
  return excess(segments.ready_count(), owed);
}

uint64_t Engine::capacity_blocks(bool with_points) const {
  const uint64_t blocks = geometry.capacity_blocks(tables.segments.table_count() +
                                                   segments_owed(most_splits(geometry.longest_write_blocks())));
  // Trimming must always work, and under a point it turns live blocks into versions.
  return excess(blocks, with_points ? tables.totals.live_blocks / kVersionsPerStoreBlock : 0);
}

// They may use the room that was kept for them, and that for a long write, but never the cleaner's.
bool Engine::has_room_for_versions(uint64_t count) const {
  return tables.segments.used_blocks() + count / kVersionsPerStoreBlock <=
         capacity_blocks(false) + geometry.segments_for(geometry.longest_write_blocks()) * geometry.usable_blocks();
}

// Each new version can split a page, though no page twice until it has filled up again.
uint64_t Engine::most_splits(uint64_t new_versions) const {
  if (tables.catalog.points().empty()) return 0;
  return std::min<uint64_t>(new_versions, tables.versions.head().last_page) + new_versions / 32;
}

uint64_t Engine::segments_owed(uint64_t new_pages) const {
  const uint64_t pages = tables.pages.unplaced_pages() + new_pages + kPageMargin;
  return pages <= free_pairs ? 0 : divide_up(pages - free_pairs, geometry.pairs_per_segment());
}

void Engine::change_store(Lock& lock, const std::function<void()>& change) {
  log.throw_if_failed();
  try {
    const Unlocked unlocked(lock);
    change();
  } catch (const std::exception& cause) {
    log.fail(cause);
  }
  log.throw_if_failed();
}

void Engine::yield(Lock& lock) {
  tables.trim();
  if (clock.elapsed() - yielded_ >= kLongestHold) {
    {
      const Unlocked unlocked(lock);
      clock.sleep(kYieldTime);
    }
    yielded_ = clock.elapsed();
  }
  interleave(lock);
}

void Engine::interleave(Lock& lock) {
  const Unlocked unlocked(lock);
  background.interleave();
}

}  // namespace logdisk

// Everything that the cleaner may do to the engine. It may read the tables, but it changes what clients see only by
// logging entries, as any request does.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/doorbell.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/demand.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/format/volume_format.h"
#include "engine/log/log_writer.h"
#include "engine/lookup.h"
#include "engine/store/bridging.h"
#include "engine/store/scattered_read.h"
#include "engine/store/store.h"
#include "engine/survey.h"
#include "engine/tables/death_index.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/page_walk.h"
#include "engine/tables/room.h"
#include "engine/tables/segments.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"
#include "engine/tables/unneeded.h"
#include "engine/tables/version_tree.h"

namespace logdisk {

class CleanerAccess {
 public:
  explicit CleanerAccess(Engine& engine) : core_(*engine.core_) {}

  // ---- Looking

  [[nodiscard]] Clock& clock() const { return core_.clock; }
  [[nodiscard]] uint64_t image_id() const { return core_.image_id; }
  [[nodiscard]] const Geometry& geometry() const REQUIRES(engine_lock) { return core_.geometry; }
  [[nodiscard]] const Tables& tables() const REQUIRES(engine_lock) { return core_.tables; }
  [[nodiscard]] const Room& room() const REQUIRES(engine_lock) { return core_.room; }
  [[nodiscard]] const LogWriter& log() const REQUIRES(engine_lock) { return core_.log; }

  // ---- Looking up what may have to be read from the store

  Survey survey(Lock& lock, Pba first) REQUIRES(engine_lock) { return logdisk::survey(core_, lock, first); }
  // What a volume or a remnant has set in [first, end) itself.
  std::vector<MapItem> look_up_live(Lock& lock, Lba first, Lba end) REQUIRES(engine_lock) {
    std::vector<MapItem> items;
    load(lock, [&]() REQUIRES(engine_lock) { items = core_.tables.map.items_in(first, end); });
    core_.tables.evict();
    return items;
  }
  const Block* cached(Pba place) REQUIRES(engine_lock) { return core_.tables.blocks.find(place); }
  void fetch_all(std::span<Fetch> fetches, uint64_t group_blocks = 1) EXCLUDES(engine_lock) {
    logdisk::fetch_all(core_.store, core_.image_id, fetches, kBridgeFreely, group_blocks);
  }

  // See PageTree::load(). Call the methods below, to the end of this section, only inside `query`, so that they read no
  // page from the store with the lock held.
  template <class Query>
  bool load(Lock& lock, Query query) REQUIRES(engine_lock) {
    return core_.tables.pages.load(lock, query);
  }
  std::optional<Version> version_at(Lba lba, Pba place) REQUIRES(engine_lock) {
    return core_.tables.version_at(lba, place);
  }
  std::vector<Version> versions_in(Lba first, Lba end, size_t enough) REQUIRES(engine_lock) {
    return core_.tables.versions.versions_in(first, end, enough);
  }
  void visit_versions(const VersionTree::Search& search, const VersionTree::Visitor& visitor) REQUIRES(engine_lock) {
    core_.tables.versions.visit(search, visitor);
  }
  std::vector<Deaths> deaths_within(Gap gap, const DeathIndex::Key& first, uint64_t enough) REQUIRES(engine_lock) {
    return core_.tables.deaths.within(gap, first, enough);
  }
  Lba skip_unmapped(Lba from, Lba end) REQUIRES(engine_lock) { return core_.tables.map.skip_unmapped(from, end); }
  std::optional<Version> first_version_in(Lba first, Lba end) REQUIRES(engine_lock) {
    return core_.tables.versions.first_in(first, end);
  }
  std::vector<Entry> find_unneeded(Lba group) REQUIRES(engine_lock) {
    return logdisk::find_unneeded(core_.tables, group);
  }
  void touch(std::span<const Entry> entries) REQUIRES(engine_lock) { core_.tables.touch(entries); }
  void touch_to_index(std::span<const Version> versions) REQUIRES(engine_lock) {
    for (const Version& version : versions) core_.tables.deaths.touch_for_put(DeathIndex::key_of(version));
    core_.tables.deaths.touch_for_growth(versions.size());
  }

  // ---- Logging entries. core.h and log_writer.h have the contracts.

  bool admit(Lock& lock, const Demand& demand) REQUIRES(engine_lock) { return core_.admit(lock, demand); }
  bool admit(Lock& lock, const Demand& demand, std::span<Entry> entries) REQUIRES(engine_lock) {
    return core_.admit(lock, demand, entries);
  }
  // Moves call this in place of admit(), since they use the cleaner's reserve and must not wait for the cleaner.
  void wait_for_staging(Lock& lock) REQUIRES(engine_lock) { core_.log.wait_for_staging(lock); }
  void commit(std::span<Entry> entries) REQUIRES(engine_lock) { core_.commit(entries); }
  void flush(Lock& lock) REQUIRES(engine_lock) { core_.log.flush(lock); }
  void checkpoint_if_overdue(Lock& lock) REQUIRES(engine_lock) {
    if (core_.schedule.overdue()) core_.background.make_room(lock, {});
  }

  // ---- Taking and returning segments and holes. segments.h has the states.

  uint64_t provision(uint64_t segments) REQUIRES(engine_lock) { return core_.provision(segments); }
  // Reserves `segments` free segments for take_segment(), so that no request uses them.
  void set_aside(uint64_t segments) REQUIRES(engine_lock) { core_.cleaner_segments = segments; }
  SegmentId take_segment(uint8_t generation) REQUIRES(engine_lock) {
    const SegmentId id = core_.tables.segments.take(generation);
    core_.cleaner_segments = excess(core_.cleaner_segments, 1);
    return id;
  }
  std::vector<SegmentId> take_surplus(uint64_t keep, size_t most) REQUIRES(engine_lock) {
    return core_.tables.segments.take_surplus(keep, most);
  }
  void claim(SegmentId id) REQUIRES(engine_lock) { core_.tables.segments.claim(id); }
  void close(SegmentId id) REQUIRES(engine_lock) { core_.tables.segments.close(id); }
  void close_stuck(SegmentId id) REQUIRES(engine_lock) { core_.tables.segments.close_stuck(id); }
  void close_bare(SegmentId id) REQUIRES(engine_lock) { core_.tables.segments.close_bare(id); }
  void retry_stuck() REQUIRES(engine_lock) {
    core_.log.or_fail([&]() REQUIRES(engine_lock) { core_.tables.segments.retry_stuck(); });
  }
  // Offers a claimed segment's dead blocks to the log writer, which fills them once the log up to now is durable.
  void add_holes(SegmentId id, std::vector<Pba> dead) REQUIRES(engine_lock) {
    core_.log.holes.add(id, std::move(dead), core_.log.appended());
  }
  bool clear_holes() REQUIRES(engine_lock) { return core_.log.holes.clear(); }

  // Low watermarks: the engine wakes the cleaner when it has fewer than `count` free segments or holes.
  void want_segments(uint64_t count) REQUIRES(engine_lock) { core_.wanted_segments = count; }
  void want_holes(uint64_t count) REQUIRES(engine_lock) { core_.wanted_holes = count; }
  [[nodiscard]] uint64_t wanted_holes() const REQUIRES(engine_lock) { return core_.wanted_holes; }

  // ---- Changing the store, in segments that the cleaner has taken or claimed

  // Gets host space for a segment, whose dead blocks may be sparse or shared if the image is a copy.
  // Returns false if the host is full.
  bool allocate(Lock& lock, SegmentId id) REQUIRES(engine_lock) {
    const Segments& segments = core_.tables.segments;
    const Unlocked unlocked(lock);
    return segments.allocate(core_.store, id);
  }
  void change_store(Lock& lock, const std::function<void(Store&)>& change) REQUIRES(engine_lock) {
    core_.change_store(lock, change);
  }
  void flush_store(Lock& lock) REQUIRES(engine_lock) { core_.log.flush_store(lock); }

  // ---- Changes to the tables that no reader can see, and that therefore need no entry

  // NOLINTBEGIN(readability-make-member-function-const): they change the engine
  void clear_forgotten(VolumeId volume) REQUIRES(engine_lock) { core_.tables.timelines.at(volume).forgotten.clear(); }
  void clear_suspect(Lba group) REQUIRES(engine_lock) { core_.tables.timelines.suspects.erase(group); }
  void mark_swept(VolumeId volume) REQUIRES(engine_lock) { core_.tables.timelines.at(volume).unswept = 0; }
  // NOLINTEND(readability-make-member-function-const)
  void mark_tidy(VolumeId volume) REQUIRES(engine_lock) { core_.tables.timelines.untidy.erase(volume); }
  void add_to_index(std::span<const Version> versions) REQUIRES(engine_lock) {
    core_.log.or_fail([&]() REQUIRES(engine_lock) {
      for (const Version& version : versions) core_.tables.deaths.add(version);
    });
  }
  void mark_index_complete() REQUIRES(engine_lock) {
    core_.tables.pages.rewrite(PageTree::kRoot);
    for (Timeline& timeline : core_.tables.timelines.all()) timeline.unindexed = {};
  }
  // Frees the first page, if any, of the free list that format version 1 kept in the version tree.
  void release_listed_page(Lock& lock) REQUIRES(engine_lock) {
    VersionTree& versions = core_.tables.versions;
    load(lock, [&]() REQUIRES(engine_lock) { versions.touch_listed(); });
    if (versions.head().first_free != 0) versions.release_listed();
  }
  // Makes the next checkpoint write each table page whose copy on the store is `chosen`. See change_pages().
  void rewrite_pages(Lock& lock, const std::function<bool(const PagePointer&)>& chosen,
                     const std::function<void()>& pause) REQUIRES(engine_lock) {
    PageTree& pages = core_.tables.pages;
    change_pages(
        pages, lock, chosen, [&](NodeId id) REQUIRES(engine_lock) { pages.rewrite(id); }, pause);
  }

  // ---- Sharing the lock, failing and counting

  Doorbell& cleaner_bell() { return core_.bells.cleaner; }
  void yield(Lock& lock) REQUIRES(engine_lock) { core_.yield(lock); }
  void interleave(Lock& lock) REQUIRES(engine_lock) { core_.interleave(lock); }
  template <class Work>
  auto or_fail_without_memory(Work work) REQUIRES(engine_lock) {
    return core_.log.or_fail_without_memory(work);
  }
  void count_bad_block(const Version& block) REQUIRES(engine_lock) {
    ++core_.counters.bad_blocks;
    core_.note_damage(block.lba, block.place);
  }
  void count_written(uint64_t bytes) REQUIRES(engine_lock) { core_.counters.cleaner_written += bytes; }

 private:
  Core& core_;
};

}  // namespace logdisk

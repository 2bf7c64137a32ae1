// Loading and saving the tables, and looking things up. The other tables_*.cc change them.
#include "engine/tables/tables.h"

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <optional>

#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/format/point.h"
#include "engine/store/store.h"
#include "engine/tables/timeline.h"

namespace logdisk {
namespace {

bool is_format_1(const Root& root) { return root.seal.version == kFirstFormatVersion; }

TreeHead versions_head(const Root& root) {
  TreeHead head = root.versions;
  if (is_format_1(root) && root.touched_segments > 0) head.pages = head.last_taken;
  return head;
}

}  // namespace

Tables::Tables(Store& store, const Geometry& geometry, const Root& root, uint64_t cache_pages)
    : pages(store, geometry, root.seal.image_id, root.tree, cache_pages),
      timelines(geometry, root),
      volume_table(timelines),
      map(pages, timelines, root.volumes.map),
      versions(pages, versions_head(root)),
      deaths(pages, root.deaths),
      views(pages, timelines, map, versions),
      segments(geometry),
      free_pairs(geometry),
      totals{root.totals.live_blocks, root.totals.clock,   root.totals.cursors,
             root.totals.crc_blocks,  root.totals.repairs, root.marks},
      damage(root.damage),
      geometry_(geometry) {
  segments.load(pages, root.touched_segments);
  // Formatting and repair start from a root without segments, and fill in the rest themselves.
  const bool bare = root.touched_segments == 0;
  if (!bare) free_pairs.load(pages, segments, root.next_pair);
  load_lists(root);
  if (std::max({versions.head().pages, deaths.head().pages, map.tree.head().pages}) > geometry.store_pairs()) {
    throw damaged("the checkpoint root counts more pages than the store has");
  }
  // Reading ahead in tables that do not fit would only evict other pages, and every cached block.
  if (segments.table_count() * geometry.pairs_per_segment() <= cache_pages / 4 * 3) pages.read_ahead();
  if (is_format_1(root) && !bare) complete_format_1();
  // The checkpoint does not say which points were deleted.
  for (Timeline& timeline : timelines.all()) {
    if (timeline.unpruned != 0) timelines.prune_everywhere(timeline);
  }
}

void Tables::load_lists(const Root& root) {
  Timeline& disk = main();
  disk.catalog.load(pages, root.point_count);
  volume_table.load(pages, root.volumes);
  disk.live_blocks = totals.live_blocks;
  disk.own_blocks = segments.used_blocks();
  for (const Timeline& volume : timelines.all()) {
    if (volume.id == kMainDisk) continue;
    disk.live_blocks = excess(disk.live_blocks, volume.live_blocks);
    disk.own_blocks = excess(disk.own_blocks, volume.own_blocks);
  }
  if (root.totals.restoring) totals.restoring.emplace(root.volumes.restoring, root.totals.restoring);
  const bool sound =
      disk.epoch && disk.epoch != kLive && !disk.pins(disk.epoch) &&
      timelines.base.size.blocks <= geometry_.disk_blocks &&
      (!totals.restoring || timelines.at(root.volumes.restoring).catalog.find(root.totals.restoring) != nullptr) &&
      std::ranges::all_of(disk.catalog.points(), [&](const Point& point) {
        return point.disk_size.blocks > 0 && point.disk_size.blocks <= geometry_.disk_blocks;
      });
  if (!sound) throw damaged("the checkpoint root contradicts the list of snapshots");
}

// Derives what a root of format version 1 does not record.
void Tables::complete_format_1() {
  totals.crc_blocks = segments.used_blocks();
  if (!versions.empty()) main().unindexed = main().epoch;
  try {
    main().catalog.find_surplus_pages(pages);
    versions.clear_leftovers([&](Pba place) { free_pairs.release(place); });
  } catch (const Error& error) {
    // Damage among the past versions must not keep the live disk from opening. A repair clears those pages too.
    if (error.code() != EUCLEAN) throw;
  }
}

void Tables::save_lists() {
  main().catalog.save(pages);
  volume_table.save(pages);
}

void Tables::describe(Root& root) const {
  const Timeline& disk = main();
  const View restoring = totals.restoring.value_or(Epoch{});
  root.point_count = static_cast<uint32_t>(disk.catalog.points().size());
  root.versions = versions.head();
  root.deaths = deaths.head();
  root.damage = damage.list();
  root.totals = {.live_blocks = totals.live_blocks,
                 .clock = totals.clock,
                 .epoch = disk.epoch,
                 .restoring = restoring.epoch,
                 .unpruned = disk.unpruned,
                 .changed = disk.changed,
                 .cursors = totals.cursors,
                 .crc_blocks = totals.crc_blocks,
                 .unindexed = disk.unindexed,
                 .repairs = totals.repairs,
                 .rollbacks = static_cast<uint16_t>(disk.rollbacks)};
  root.volumes = {.map = map.tree.head(),
                  .count = static_cast<uint32_t>(timelines.count()),
                  .point_count = static_cast<uint32_t>(timelines.point_count()),
                  .last = timelines.last_id(),
                  .restoring = restoring.volume,
                  .main_unswept = volume_table.is_unswept(disk) ? 1U : 0U};
  root.base = timelines.base;
  root.marks = totals.marks;
}

void Tables::evict() noexcept {
  pages.evict();
  blocks.limit_to(excess(pages.cache_limit(), pages.allocated_pages()));
}

Mapping Tables::resolve(View view, Lba block) {
  const Timeline& timeline = timelines.at(view.volume);
  Version found = views.own(timeline, epoch_of(view), block);
  if (found.place == kOriginPlace) found = views.below_quickly(timeline, block);
  return Mapping::of(found.place, found.checksum, found.birth);
}

bool Tables::dies_if_replaced(Lba lba, const Mapping& mapping) {
  return mapping.place() > kOriginPlace && !timelines.of(lba).pins(mapping.birth) &&
         !(mapping.shared && any_at(versions.versions_of(lba), mapping.place()));
}

bool Tables::ever_shows_origin(Lba lba) {
  return map.get(lba).place() == kOriginPlace || any_at(versions.versions_of(lba), kOriginPlace);
}

std::optional<Version> Tables::version_at(Lba lba, Pba place) {
  const std::optional<Mapping> live = map.get_if_loaded(lba);
  if (!live) return std::nullopt;
  if (live->place() == place) return Version::of(lba, *live);
  for (const Version& version : versions.versions_of(lba)) {
    if (version.place == place) return version;
  }
  return std::nullopt;
}

std::optional<Version> Tables::occupant(Pba place) {
  const std::optional<Lba> lba = map.owner(place);
  return lba ? version_at(*lba, place) : std::nullopt;
}

}  // namespace logdisk

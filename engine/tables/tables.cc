// Loading the tables and looking things up. tables_apply.cc changes them.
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
      map(pages),
      versions(pages, versions_head(root)),
      deaths(pages, root.deaths),
      segments(geometry),
      free_pairs(geometry),
      totals(root.totals),
      damage(root.damage),
      geometry_(geometry) {
  segments.load(pages, root.touched_segments);
  // Formatting and repair start from a root without segments, and fill in the rest themselves.
  const bool bare = root.touched_segments == 0;
  if (!bare) free_pairs.load(pages, segments, root.next_pair);
  catalog.load(pages, root.point_count);
  const bool sound = totals.epoch && totals.epoch != kLive && !catalog.pins(totals.epoch) &&
                     (!totals.restoring || catalog.find(totals.restoring) != nullptr) &&
                     versions.head().pages <= geometry.store_pairs() && deaths.head().pages <= geometry.store_pairs() &&
                     std::ranges::all_of(catalog.points(), [&](const Point& point) {
                       return point.disk_size.blocks > 0 && point.disk_size.blocks <= geometry.disk_blocks;
                     });
  if (!sound) throw damaged("the checkpoint root contradicts the list of snapshots");

  // Reading ahead in tables that do not fit would only evict other pages, and every cached block.
  if (segments.table_count() * geometry.pairs_per_segment() <= cache_pages / 4 * 3) pages.read_ahead();
  if (is_format_1(root) && !bare) complete_format_1();
  if (totals.unpruned != 0) forget_unknown_points();
}

// Derives what a root of format version 1 does not record.
void Tables::complete_format_1() {
  totals.crc_blocks = segments.used_blocks();
  if (!versions.empty()) totals.unindexed = totals.epoch;
  try {
    catalog.find_surplus_pages(pages);
    versions.clear_leftovers([&](Pba place) { free_pairs.release(place); });
  } catch (const Error& error) {
    // Damage among the past versions must not keep the live disk from opening. A repair clears those pages too.
    if (error.code() != EUCLEAN) throw;
  }
}

// The checkpoint does not say which points were deleted, so assume one in every gap between those that remain.
void Tables::forget_unknown_points() {
  forgotten.insert(Epoch{});
  for (const Point& point : catalog.points()) forgotten.insert(point.epoch + 1);
}

void Tables::evict() noexcept {
  pages.evict();
  blocks.limit_to(excess(pages.cache_limit(), pages.allocated_pages()));
}

Mapping Tables::resolve(Epoch view, Lba lba) {
  if (view == kLive && totals.restoring) view = totals.restoring;
  if (view == kLive) return map.get(lba);
  const std::optional<Mapping> live = map.get_if_loaded(lba);
  if (!live) return {};
  if (live->place() && live->birth <= view) return *live;
  // An unmapped block has no past version: a view that falls between two lifetimes reads as zeroes.
  const std::optional<Version> past = versions.dying_from(lba, view + 1);
  return past && past->birth <= view ? Mapping::of(past->place, past->checksum, past->birth) : Mapping{};
}

Lba Tables::skip_unmapped(Epoch view, Lba from, Lba end) {
  const Lba live = map.skip_unmapped(from, end);
  if ((view == kLive && !totals.restoring) || live <= from) return live;
  const std::optional<Version> past = versions.first_in(from, live);
  return past ? past->lba : live;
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

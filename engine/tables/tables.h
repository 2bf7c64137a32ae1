// The state that a checkpoint saves and the log changes.
//
// It changes only through apply(), in the order of the log, whether the entry was just appended or is being
// replayed. That is why recovery arrives at exactly the state that the server had. Only what no reader can see,
// such as where pages lie, how complete the death index is and what damage is known, changes without an entry.
// The engine's lock guards it. Methods that only look may be rehearsed in PageTree::load().
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <set>
#include <span>
#include <string_view>
#include <vector>

#include "engine/base/sizes.h"
#include "engine/base/stripe_set.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"
#include "engine/tables/block_cache.h"
#include "engine/tables/block_map.h"
#include "engine/tables/death_index.h"
#include "engine/tables/free_pairs.h"
#include "engine/tables/known_damage.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/recent_changes.h"
#include "engine/tables/segments.h"
#include "engine/tables/timeline.h"
#include "engine/tables/timelines.h"
#include "engine/tables/version_tree.h"
#include "engine/tables/views.h"
#include "engine/tables/volume_table.h"

namespace logdisk {

// The part of Totals that belongs to no single volume.
struct Sums {
  uint64_t live_blocks;
  uint64_t clock;
  std::array<Pba, kStreams> cursors;
  uint64_t crc_blocks;
  uint16_t repairs;
  ReplicaMarks marks;
  std::optional<View> restoring;  // The target of an unfinished rollback. There is one at a time.
};

class Tables {
 public:
  // Reads the segment table, the free pairs, the volumes and the points. Other pages are read when they are needed.
  Tables(Store& store, const Geometry& geometry, const Root& root, uint64_t cache_pages);

  // Reads every page that applying the entries will need, and changes nothing. For a write that has no place yet, the
  // caller must also touch the owners table's page for the place that it will get.
  void touch(std::span<const Entry> entries);
  // Checks the entry before it trusts it. If it throws, part of the entry may have been applied.
  void apply(const Entry& entry);
  // Brings the page and block caches within their shared limit. Pages have priority: each serves hundreds of blocks.
  void evict() noexcept;

  // Copies the volumes and the points into their pages. If it throws, the next call starts over.
  void save_lists();
  // Fills in what a checkpoint's root says about the trees, the volumes and the totals.
  void describe(Root& root) const;
  // The new pages that save_lists() will make.
  [[nodiscard]] uint64_t unsaved_pages() const { return main().catalog.unsaved_pages() + volume_table.unsaved_pages(); }

  [[nodiscard]] Timeline& main() const { return timelines.main(); }
  [[nodiscard]] bool is_restoring(VolumeId volume) const {
    return totals.restoring && totals.restoring->volume == volume;
  }
  // The epoch that a view shows. During a rollback, the present already shows its target.
  [[nodiscard]] Epoch epoch_of(View view) const {
    return view.is_live() && is_restoring(view.volume) ? totals.restoring->epoch : view.epoch;
  }
  // What the view shows at a block of its volume. With kOriginPlace, that is the base.
  Mapping resolve(View view, Lba block);
  // The first block in [from, end) that may be mapped in the view, or `end` if there is none.
  Lba skip_unmapped(View view, Lba from, Lba end) {
    return views.skip_to_shown(timelines.at(view.volume), epoch_of(view), from, end);
  }
  // The version of `lba` that lies at `place`, if one still does. The live one dies at kLive.
  std::optional<Version> version_at(Lba lba, Pba place);
  // The version that lies at `place`, if any, found through the owners table.
  std::optional<Version> occupant(Pba place);
  // Whether replacing a live block frees it.
  bool dies_if_replaced(Lba lba, const Mapping& mapping);
  // Whether a point or a fork keeps the past version.
  [[nodiscard]] bool is_shown(const Version& version) const {
    return timelines.of(version.lba).keeps(version.birth, version.death);
  }
  // Whether the present or the past of the block has kOriginPlace.
  bool ever_shows_origin(Lba lba);
  // What replaying the entries applied so far would cost, in units of one block written.
  [[nodiscard]] const uint64_t& work() const { return work_; }

  PageTree pages;
  BlockCache blocks;
  Timelines timelines;
  VolumeTable volume_table;
  BlockMap map;
  VersionTree versions;
  DeathIndex deaths;
  Views views;
  Segments segments;
  FreePairs free_pairs;
  Sums totals;
  KnownDamage damage;
  RecentChanges changes;
  // The stripes whose contents have changed since the last cut. Kept only for a replica.
  std::optional<StripeSet> changed_stripes;
  // Since the image was opened.
  uint64_t points_forgotten = 0;
  uint64_t versions_left_unindexed = 0;
  // Whether a block that the cleaner moves keeps its old segment's age, or counts as newly written.
  bool moves_keep_age = false;

 private:
  void complete_format_1();
  void load_lists(const Root& root);

  // ---- tables_touch.cc

  // Returns how many past versions the entry will add.
  uint64_t touch(const Entry& entry);
  bool touch_to_replace(Lba lba, bool with_data, bool indexed);
  bool touch_to_restore(Lba lba, bool indexed);
  uint64_t touch_to_change(const Entry& entry);
  void touch_to_prune(Lba first, Lba end);
  void touch_to_release(const Entry& entry);
  void touch_to_hand_down(Lba lba);
  void touch_to_drop(const Version& past);
  void touch_to_drop_all(Lba lba);

  // ---- tables_apply.cc

  [[nodiscard]] bool within_disk(const Entry& entry) const;
  void write(const Entry& entry);
  void replace(Timeline& timeline, Lba lba, const Mapping& replacement, bool indexed);
  void keep(Timeline& timeline, const Version& past, bool indexed);
  void move(Lba lba, Epoch death, Pba destination);
  void rehash(const Entry& entry);
  void update_block(const Version& block, Pba place, Checksum checksum);
  void drop(const Version& block);
  void prune(std::span<const Version> of_block);
  void restore(Timeline& timeline, Lba lba, bool indexed);
  void set_live(Timeline& timeline, Lba lba, const Mapping& old, const Mapping& replacement);
  std::vector<Version> visit_versions(Lba first, Lba end);

  // ---- tables_origins.cc

  bool cross_origin(Timeline& timeline, Lba lba, const Mapping& old, const Mapping& replacement);
  void release(const Entry& entry);
  void release_live(Timeline& remnant, Lba lba);
  void erase_past(const Version& past);
  void drop_if_unused(const Version& block);
  bool stand_in(Timeline& timeline, Lba lba, Pba place, Checksum checksum);
  void hand_down(Timeline& remnant, Lba lba);
  void advance_flattening(Lba flattened);

  // ---- tables_volumes.cc

  void apply_to_volume(const Entry& entry);
  void add_volume(const Entry& entry);
  static void describe_volume(Timeline& timeline, const Entry& entry);
  void add_point(Timeline& timeline, uint64_t unix_milliseconds, DiskSize size);
  void mark_named_volume(Timeline& timeline, const Entry& entry);
  void cut(Timeline& timeline, const Entry& entry);
  void forget(Timeline& timeline, Epoch point);
  void remove_volume(Timeline& remnant);

  const Geometry& geometry_;
  uint64_t work_ = 0;
};

}  // namespace logdisk

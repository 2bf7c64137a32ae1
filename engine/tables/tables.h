// The state that a checkpoint saves and the log changes.
//
// It changes only through apply(), in the order of the log, whether the entry was just appended or is being
// replayed. That is why recovery arrives at exactly the state that the server had. Only what no reader can see,
// such as where pages lie, how complete the death index is and what damage is known, changes without an entry.
// The engine's lock guards it. Methods that only look may be rehearsed in PageTree::load().
#pragma once

#include <cstdint>
#include <optional>
#include <set>
#include <span>
#include <string_view>
#include <vector>

#include "engine/base/sizes.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"
#include "engine/tables/block_cache.h"
#include "engine/tables/block_map.h"
#include "engine/tables/catalog.h"
#include "engine/tables/death_index.h"
#include "engine/tables/free_pairs.h"
#include "engine/tables/known_damage.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/recent_changes.h"
#include "engine/tables/segments.h"
#include "engine/tables/version_tree.h"

namespace logdisk {

// The most blocks that one entry may cover, which bounds the work and memory it causes.
inline constexpr uint64_t kMaxEntryBlocks = kAtomicBytes / kBlockBytes + 1;

class Tables {
 public:
  // Reads the segment table, the free pairs and the points. Other pages are read when they are needed.
  Tables(Store& store, const Geometry& geometry, const Root& root, uint64_t cache_pages);

  // Reads every page that applying the entries will need, and changes nothing. For a write that has no place yet, the
  // caller must also touch the owners table's page for the place that it will get.
  void touch(std::span<const Entry> entries);
  // Checks the entry before it trusts it. If it throws, part of the entry may have been applied.
  void apply(const Entry& entry);
  // Brings the page and block caches within their shared limit. Pages have priority: each serves hundreds of blocks.
  void evict() noexcept;

  // What `view`, a point's epoch or kLive, shows at `lba`. During a rollback, kLive already shows its target.
  Mapping resolve(Epoch view, Lba lba);
  // The first block in [from, end) that may be mapped in `view`, or `end` if there is none.
  Lba skip_unmapped(Epoch view, Lba from, Lba end);
  // The version of `lba` that lies at `place`, if one still does. The live one dies at kLive.
  std::optional<Version> version_at(Lba lba, Pba place);
  // The version that lies at `place`, if any, found through the owners table.
  std::optional<Version> occupant(Pba place);
  // Whether replacing a live block frees it.
  [[nodiscard]] bool dies_if_replaced(const Mapping& mapping) const {
    return mapping.place() > kLostPlace && (!mapping.shared || versions.empty()) && !catalog.pins(mapping.birth);
  }
  [[nodiscard]] bool is_shown(const Version& version) const {
    return !catalog.showing(version.birth, version.death).empty();
  }
  // What replaying the entries applied so far would cost, in units of one block written.
  [[nodiscard]] const uint64_t& work() const { return work_; }

  PageTree pages;
  BlockCache blocks;
  BlockMap map;
  VersionTree versions;
  DeathIndex deaths;
  Catalog catalog;
  Segments segments;
  FreePairs free_pairs;
  Totals totals;
  KnownDamage damage;
  RecentChanges changes;
  // The deleted points that the pruner has yet to take up.
  std::set<Epoch> forgotten;
  // Since the image was opened.
  uint64_t points_forgotten = 0;
  uint64_t versions_left_unindexed = 0;
  // Whether a block that the cleaner moves keeps its old segment's age, or counts as newly written.
  bool moves_keep_age = false;

 private:
  void complete_format_1();
  void forget_unknown_points();
  // Returns how many past versions the entry will add.
  uint64_t touch(const Entry& entry);
  bool touch_to_replace(Lba lba, bool indexed);
  void touch_to_prune(Lba first, Lba end);
  [[nodiscard]] bool within_disk(const Entry& entry) const;

  void write(const Entry& entry);
  void replace(Lba lba, const Mapping& replacement, bool indexed);
  void move(Lba lba, Epoch death, Pba destination);
  void rehash(const Entry& entry);
  void update_block(const Version& block, Pba place, Checksum checksum);
  void drop(const Version& block);
  void add_point(const Entry& entry);
  void forget(Epoch point);
  void prune(std::span<const Version> of_block);
  void end_pruning();
  void restore(Lba lba, bool indexed);
  std::vector<Version> visit_versions(Lba first, Lba end);

  const Geometry& geometry_;
  uint64_t work_ = 0;
};

// The kName entries that give `point` its name, 16 bytes in each.
std::vector<Entry> name_entries(Epoch point, std::string_view name);

}  // namespace logdisk

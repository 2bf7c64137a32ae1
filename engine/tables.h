// The state that a checkpoint saves and the log changes.
//
// It changes only through apply(), in the order of the log, whether the entry was just appended or is being
// replayed. That is why recovery arrives at exactly the state that the server had.
// The engine's lock guards it.
#pragma once

#include "engine/block_cache.h"
#include "engine/block_map.h"
#include "engine/catalog.h"
#include "engine/segments.h"
#include "engine/version_tree.h"

namespace logdisk {

// The most blocks that one entry may cover, which bounds the work and memory it causes.
inline constexpr uint64_t kMaxEntryBlocks = kAtomicBytes / kBlockBytes + 1;

class Tables {
 public:
  // Reads the segment table and the points. Other pages are read when they are needed.
  Tables(Store& store, const Geometry& geometry, const Root& root, uint64_t cache_pages);

  // Checks the entry before it trusts it.
  void apply(const Entry& entry);
  // Brings both caches within their one limit. Pages come first, since each serves hundreds of blocks.
  void trim();

  // What `view`, a point's epoch or kLive, shows at `lba`. During a rollback, kLive already shows its target.
  Mapping resolve(Epoch view, Lba lba);
  // Skips blocks that are certainly unmapped in `view`.
  Lba skip_unmapped(Epoch view, Lba from, Lba end);
  // The version of `lba` that lies at `place`, if one still does. The live one dies at kLive.
  std::optional<Version> version_at(Lba lba, Pba place);
  // The same for whichever block was last put at `place`.
  std::optional<Version> occupant(Pba place);
  // Whether replacing a live block frees it.
  [[nodiscard]] bool dies_if_replaced(const Mapping& mapping) const {
    return mapping.place() > kLostPlace && (!mapping.shared || versions.empty()) && !catalog.pins(mapping.birth);
  }
  [[nodiscard]] bool is_shown(const Version& version) const {
    return !catalog.showing(version.birth, version.death).empty();
  }

  PageTree pages;
  BlockCache blocks;
  BlockMap map;
  VersionTree versions;
  Catalog catalog;
  Segments segments;
  Totals totals;
  uint64_t points_forgotten = 0;  // Since the image was opened.
  // Whether moved blocks bring their segment's age along, or start anew.
  bool moves_keep_age = false;

 private:
  void write(Lba lba, Pba place, uint32_t checksum);
  void replace(Lba lba, const Mapping& replacement);
  void move(Lba lba, Epoch death, Pba destination);
  void drop(Pba place);
  void add_point(const Entry& entry);
  void prune(Lba first, Lba end);
  void restore(Lba lba);

  const Geometry& geometry_;
};

// Entries that are more than their fields in order.
std::vector<Entry> name_entries(Epoch point, std::string_view name);

}  // namespace logdisk

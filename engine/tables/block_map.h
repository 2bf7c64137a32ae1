// The live map from logical to physical blocks, and its inverse, the owners table.
// The main disk's map is an array. The named volumes share a B+ tree, since a clone's own blocks are few and far apart.
// The engine's lock guards it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/volume_format.h"
#include "engine/tables/btree.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/timelines.h"

namespace logdisk {

inline constexpr uint64_t kMappingsPerPage = kPerPage<Mapping>;

class BlockMap {
 public:
  BlockMap(PageTree& pages, Timelines& timelines, const TreeHead& head)
      : tree(pages, head), pages_(pages), timelines_(timelines) {}

  // For a block of the main disk.
  static PageId page_for(Lba lba) { return page_of(Table::kMap, lba.value / kMappingsPerPage); }
  static PageId page_for(Pba place) { return page_of(Table::kOwners, place.value / kPerPage<Owner>); }
  // The most pages that the tree can gain when `blocks` consecutive blocks are set.
  static uint64_t most_growth_of_run(uint64_t blocks) { return blocks / 16 + 5; }

  // A block that has always shown its volume's origin has kOriginPlace, since the first epoch.
  Mapping get(Lba lba) {
    const Mapping mapping = stored(lba);
    return mapping.birth || !timelines_.has_origin(lba) ? mapping : Mapping::of(kOriginPlace, {}, Epoch{1});
  }
  // Like get(), but returns nothing if a rehearsal lacks the page.
  std::optional<Mapping> get_if_loaded(Lba lba);
  // Whether set() would need no new room in the tree.
  bool has_slot(Lba lba) { return volume_of(lba) == kMainDisk || tree.find(lba) != nullptr; }
  // With an empty mapping the block reads as zeroes, whatever the origin has.
  void set(Lba lba, const Mapping& mapping);
  // Makes the block as if it had never been set.
  void erase(Lba lba);
  void touch_for_erase(Lba lba);
  // What has been set in [first, end) of one volume, blanks included.
  std::vector<MapItem> items_in(Lba first, Lba end);
  // The first `most` items of the tree from `first` on.
  std::vector<MapItem> items_from(Lba first, size_t most);

  // The logical block that was last put at `place`.
  std::optional<Lba> owner(Pba place);
  void set_owner(Pba place, Lba lba);

  // The first block in [from, end) of one volume that may have been set, or `end` if there is none.
  Lba skip_unmapped(Lba from, Lba end);

  BTree<MapItem> tree;

 private:
  Mapping stored(Lba lba) {
    if (volume_of(lba) == kMainDisk)
      return pages_.read(page_for(lba)).as<PageOf<Mapping>>()[lba.value % kMappingsPerPage];
    const MapItem* item = tree.find(lba);
    return item != nullptr ? item->mapping : Mapping{};
  }
  Mapping& in_array(Lba lba) { return pages_.edit(page_for(lba)).as<PageOf<Mapping>>()[lba.value % kMappingsPerPage]; }

  PageTree& pages_;
  Timelines& timelines_;
};

}  // namespace logdisk

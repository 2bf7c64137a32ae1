// A stage of repair: makes a sound B+ tree of the leaves that are left of a damaged one.
#pragma once

#include "engine/format/format.h"
#include "engine/format/volume_format.h"
#include "engine/tables/btree.h"
#include "engine/tables/page_tree.h"
#include "recovery/range_set.h"
#include "recovery/repair_space.h"

namespace logdisk {

// `head` is the tree's in the checkpoint, and `lost_pages` has the numbers of the pages that could not be read, of all
// tables. Returns the blocks that may have had items in those. Each item stays in memory until the repair ends.
template <class Item>
RangeSet salvage_tree(BTree<Item>& tree, const TreeHead& head, const RangeSet& lost_pages, PageTree& pages,
                      RepairSpace& space);

extern template RangeSet salvage_tree(BTree<Version>&, const TreeHead&, const RangeSet&, PageTree&, RepairSpace&);
extern template RangeSet salvage_tree(BTree<MapItem>&, const TreeHead&, const RangeSet&, PageTree&, RepairSpace&);

}  // namespace logdisk

// A B+ tree whose nodes are the pages of one table. The engine's lock guards it.
//
// Each item has a rank (in the death index, its birth), and each branch records the highest rank below it, so a search
// for high ranks skips other subtrees. An emptied node is zeroed, and the next checkpoint frees its places.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <tuple>
#include <utility>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/volume_format.h"
#include "engine/tables/page_tree.h"

namespace logdisk {

// How the tree reads and makes its items.
template <class Item>
struct TreeTraits;

template <>
struct TreeTraits<Version> {
  static constexpr Table kTable = Table::kVersions;
  using Key = std::pair<Lba, Epoch>;

  static Key key(const Version& item) { return {item.lba, item.death}; }
  static uint32_t rank(const Version& /*item*/, uint32_t /*level*/) { return 0; }
  static uint64_t child(const Version& branch) { return branch.place.value; }
  static Version branch(const Version& least, uint32_t page, uint32_t /*rank*/) {
    return {.lba = least.lba, .place = {page}, .death = least.death};
  }
};

template <>
struct TreeTraits<Deaths> {
  static constexpr Table kTable = Table::kDeaths;
  using Key = std::tuple<VolumeId, Epoch, Epoch, Lba>;

  static Key key(const Deaths& item) { return {volume_of(item.first), item.death, item.birth, item.first}; }
  static uint32_t rank(const Deaths& item, uint32_t level) {
    return level == 0 ? item.birth.value : static_cast<uint32_t>(item.blocks >> 32);
  }
  static uint64_t child(const Deaths& branch) { return branch.blocks & UINT32_MAX; }
  static Deaths branch(const Deaths& least, uint32_t page, uint32_t rank) {
    return {least.first, uint64_t{rank} << 32 | page, least.birth, least.death};
  }
};

template <>
struct TreeTraits<MapItem> {
  static constexpr Table kTable = Table::kVolumeMap;
  using Key = Lba;
  static Key key(const MapItem& item) { return item.lba; }
  static uint32_t rank(const MapItem& /*item*/, uint32_t /*level*/) { return 0; }
  static uint64_t child(const MapItem& branch) { return branch.mapping.place().value; }
  static MapItem branch(const MapItem& least, uint32_t page, uint32_t /*rank*/) {
    return {least.lba, Mapping::of({page}, {}, {})};
  }
  // Whether the two are part of a run, which probably goes on.
  static bool are_neighbours(const MapItem& first, const MapItem& second) { return first.lba + 1 == second.lba; }
};

template <class Item>
class BTree {
  using Traits = TreeTraits<Item>;
  using Node = TreeNode<Item>;

 public:
  using Key = typename Traits::Key;
  // Returns whether to go on.
  using Visitor = std::function<bool(const Item&)>;

  struct Search {
    Key from;
    Key to;  // Included.
    uint32_t least_rank = 0;
    size_t nodes_ahead = 0;  // Read-ahead: a rehearsal that lacks a leaf also asks for this many after it.
  };

  BTree(PageTree& pages, const TreeHead& head) : pages_(pages), head_(head) {}

  // Visits items in order. In a rehearsal it stops at the first node that is not in memory.
  void visit(const Search& search, const Visitor& visitor);

  // Null if there is no such item, or a rehearsal lacks a node. It stays valid until the pages change or are evicted.
  const Item* find(const Key& key);
  // Adds an item, or replaces the one with the same key. If it throws, the tree may be in any state.
  void put(const Item& item);
  void erase(const Key& key);

  // These read the pages that later changes will need, so that no read can fail in the middle of one.
  void touch_for_put(const Key& key) { touch_path(key, false); }
  void touch_for_erase(const Key& key) { touch_path(key, true); }
  void touch_for_growth(uint64_t items) { touch_for_pages(most_growth(items)); }
  void touch_for_pages(uint64_t new_pages);
  // The most pages that adding `items` items can add, counting the page tree's inner pages.
  [[nodiscard]] uint64_t most_growth(uint64_t items) const { return most_growth(items, head_.pages); }
  static uint64_t most_growth(uint64_t items, uint64_t present_pages);

  // Frees the first page on the free list of format version 1.
  void release_listed();
  void touch_listed() {
    if (head_.first_free != 0) pages_.touch({page_id(head_.first_free)});
  }
  // Clears the stale pages beyond `last_taken`, which format version 1 left for reuse when a repair dropped its tree.
  void clear_leftovers(const std::function<void(Pba)>& release);
  // Whether new nodes come from format version 1's free list. Replay turns this on, so that it needs no more room than
  // the server that wrote the log did.
  void use_free_list(bool use) { uses_free_list_ = use; }

  // Call when a checkpoint has made the cleared nodes absent, just before it saves the head.
  void on_checkpoint();
  // Forgets every item without reading any. The caller clears the table's pages.
  void forget_all();
  void count_pages();

  [[nodiscard]] bool empty() const { return head_.root == 0; }
  [[nodiscard]] const TreeHead& head() const { return head_; }
  [[nodiscard]] uint64_t cleared_pages() const { return cleared_.size(); }

 private:
  // Runs of items fill their leaves to seven eighths, if the items can tell that they are one.
  static constexpr bool kPacksRuns = requires(Item item) { Traits::are_neighbours(item, item); };
  // The least room that a split leaves in a node.
  static constexpr uint32_t kRoomAfterSplit = Node::kItems / (kPacksRuns ? 8 : 2);

  static uint32_t items_to_keep(const Node& full, size_t added);
  static PageId page_id(uint64_t page);
  // `above` is the parent's level. Levels must fall, which keeps a damaged tree from looping.
  // Null only in a rehearsal.
  const Node* read(uint64_t page, uint32_t above);
  Node& edit(uint64_t page);
  bool is_absent(uint64_t page);
  uint32_t take_page();
  uint32_t allocate(uint32_t level);
  void release(uint64_t page);

  bool visit_below(uint64_t page, uint32_t above, const Search& search, const Visitor& visitor);
  void touch_path(const Key& key, bool with_siblings);
  std::optional<Item> put_below(uint64_t page, uint32_t above, const Item& item);
  void erase_below(uint64_t page, uint32_t above, const Key& key);
  void merge_if_small(uint64_t parent, size_t left_index);
  void update_rank(uint64_t parent, size_t index);

  PageTree& pages_;
  TreeHead head_;
  std::vector<uint32_t> cleared_;  // Pages freed since the last checkpoint. Reused first, as they still have places.
  bool uses_free_list_ = false;
};

extern template class BTree<Version>;
extern template class BTree<Deaths>;
extern template class BTree<MapItem>;

}  // namespace logdisk

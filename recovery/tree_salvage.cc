#include "recovery/tree_salvage.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <set>
#include <type_traits>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/volume_format.h"
#include "engine/tables/page_tree.h"

namespace logdisk {
namespace {

template <class Item>
class TreeSalvage {
  using Traits = TreeTraits<Item>;
  using Node = TreeNode<Item>;

 public:
  TreeSalvage(const RangeSet& lost_pages, PageTree& pages) : lost_pages_(lost_pages), pages_(pages) {}

  // Leaves say which blocks they have, so they are found without their parents.
  std::vector<Item> gather() {
    std::vector<Item> items;
    const PageId end = page_of(Traits::kTable, kTablePages);
    for (auto page = pages_.next_present(page_of(Traits::kTable, 1), end); page;
         page = pages_.next_present(*page + 1, end)) {
      const auto& node = pages_.read(*page).template as<Node>();
      nodes_found_ += node.in_use != 0 ? 1 : 0;
      if (node.level == 0 && node.count > 0 && node.count < Node::kItems) {
        items.insert(items.end(), node.items.begin(), node.items.begin() + node.count);
        // A block with several versions may go on in the neighbouring leaf.
        intact_.add(node.items[0].lba + kOverlap, node.items[node.count - 1].lba + 1 - kOverlap);
      }
      pages_.evict();
    }
    std::ranges::sort(items, {}, Traits::key);
    return items;
  }

  // Call gather() first.
  RangeSet find_losses(const TreeHead& head) {
    if (head.root != 0) walk(head.root, std::nullopt, {}, lba_in(kEveryVolume));
    // If every node is accounted for, the lost inner nodes took no leaf with them.
    const bool only_those = nodes_found_ + nodes_lost_ == head.pages;
    for (const auto& [first, end] : lost_subtrees_.ranges()) {
      if (!only_those) lost_.add(first, end);
    }
    for (const auto& [first, end] : intact_.ranges()) lost_.remove(first, end);
    return lost_;
  }

 private:
  static constexpr uint64_t kOverlap = std::is_same_v<Item, Version> ? 1 : 0;

  // The node is for the blocks in [first, end). The root's level is not known.
  void walk(uint64_t index, std::optional<uint32_t> level, Lba first, Lba end) {
    if (index >= kTablePages || !seen_.insert(index).second) return lost_.add(first, end);
    const PageId page = page_of(Traits::kTable, index);
    if (lost_pages_.contains({page.value})) {
      ++nodes_lost_;
      return (level.value_or(nodes_found_) == 0 ? lost_ : lost_subtrees_).add(first, end);
    }
    if (level == 0) return;
    const auto& node = pages_.read(page).template as<Node>();
    if (node.level == 0 && !level) return;
    if (node.level != level.value_or(node.level) || node.count >= Node::kItems) return lost_.add(first, end);
    const uint32_t below = node.level - 1;
    const std::vector<Item> branches(node.items.begin(), node.items.begin() + node.count);
    for (size_t i = 0; i < branches.size(); ++i) {
      walk(Traits::child(branches[i]), below, i == 0 ? first : branches[i].lba,
           i + 1 < branches.size() ? branches[i + 1].lba + kOverlap : end);
    }
  }

  const RangeSet& lost_pages_;
  PageTree& pages_;
  std::set<uint64_t> seen_;
  uint32_t nodes_found_ = 0;
  uint32_t nodes_lost_ = 0;
  RangeSet intact_;
  RangeSet lost_;
  RangeSet lost_subtrees_;
};

}  // namespace

template <class Item>
RangeSet salvage_tree(BTree<Item>& tree, const TreeHead& head, const RangeSet& lost_pages, PageTree& pages,
                      RepairSpace& space) {
  TreeSalvage<Item> salvage(lost_pages, pages);
  const std::vector<Item> items = salvage.gather();
  RangeSet lost = salvage.find_losses(head);
  tree.forget_all();
  space.clear(TreeTraits<Item>::kTable);
  for (const Item& item : items) {
    if (volume_of(item.lba) != kEveryVolume) tree.put(item);
  }
  return lost;
}

template RangeSet salvage_tree(BTree<Version>&, const TreeHead&, const RangeSet&, PageTree&, RepairSpace&);
template RangeSet salvage_tree(BTree<MapItem>&, const TreeHead&, const RangeSet&, PageTree&, RepairSpace&);

}  // namespace logdisk

#include "engine/tables/btree.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <utility>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/tables/page_walk.h"

namespace logdisk {
namespace {

// Passed as `above` when the parent's level is unknown, as for the root. It exceeds every valid level.
constexpr uint32_t kAboveRoot = 12;

template <class Item>
std::span<const Item> items_of(const TreeNode<Item>& node) {
  return {node.items.data(), node.count};
}

// In a leaf, the first item that is not before `key`. In an inner node, the child for it:
// a branch's key is the least that its child may hold, and the first child takes anything lower too.
template <class Item>
size_t index_for(const TreeNode<Item>& node, const typename TreeTraits<Item>::Key& key) {
  const std::span items = items_of(node);
  if (node.level == 0) return std::ranges::lower_bound(items, key, {}, TreeTraits<Item>::key) - items.begin();
  return std::ranges::upper_bound(items.subspan(1), key, {}, TreeTraits<Item>::key) - items.subspan(1).begin();
}

template <class Item>
uint32_t highest_rank(const TreeNode<Item>& node) {
  uint32_t highest = 0;
  for (const Item& item : items_of(node)) highest = std::max(highest, TreeTraits<Item>::rank(item, node.level));
  return highest;
}

template <class Item>
void insert_item(TreeNode<Item>& node, size_t index, const Item& item) {
  std::shift_right(node.items.begin() + index, node.items.begin() + ++node.count, 1);
  node.items[index] = item;
}

template <class Item>
void erase_item(TreeNode<Item>& node, size_t index) {
  std::shift_left(node.items.begin() + index, node.items.begin() + node.count--, 1);
}

Error broken_tree() { return damaged("a tree of past versions or of volumes' blocks is malformed"); }

}  // namespace

template <class Item>
void BTree<Item>::visit(const Search& search, const Visitor& visitor) {
  if (empty()) return;
  // Keys must rise, or a damaged tree could lead through the same nodes over and over.
  std::optional<Key> last;
  const auto in_order = [&](const Item& item) {
    if (last ? Traits::key(item) <= *last : Traits::key(item) < search.from) throw broken_tree();
    last = Traits::key(item);
    return visitor(item);
  };
  visit_below(head_.root, kAboveRoot, search, std::ref(in_order));
}

// Returns false once the search has ended.
template <class Item>
bool BTree<Item>::visit_below(uint64_t page, uint32_t above, const Search& search, const Visitor& visitor) {
  const Node* node = read(page, above);
  if (node == nullptr) return false;
  const uint64_t missed = pages_.misses();
  const size_t first = index_for(*node, search.from);
  size_t ahead = 0;
  for (size_t index = first; index < node->count; ++index) {
    const Item& item = node->items[index];
    if ((node->level == 0 || index > first) && Traits::key(item) > search.to) return false;
    if (Traits::rank(item, node->level) < search.least_rank) continue;
    if (ahead > 0) {
      read(Traits::child(item), node->level);
      if (--ahead == 0) return false;
    } else if (node->level == 0 ? !visitor(item) : !visit_below(Traits::child(item), node->level, search, visitor)) {
      ahead = node->level == 1 && pages_.misses() > missed ? search.nodes_ahead : 0;
      if (ahead == 0) return false;
    }
  }
  return ahead == 0;
}

template <class Item>
const Item* BTree<Item>::find(const Key& key) {
  for (const Node* node = empty() ? nullptr : read(head_.root, kAboveRoot); node != nullptr;) {
    const size_t index = index_for(*node, key);
    if (node->level == 0)
      return index < node->count && Traits::key(node->items[index]) == key ? &node->items[index] : nullptr;
    node = read(Traits::child(node->items[index]), node->level);
  }
  return nullptr;
}

template <class Item>
void BTree<Item>::put(const Item& item) {
  if (empty()) head_.root = allocate(0);
  const std::optional<Item> split = put_below(head_.root, kAboveRoot, item);
  if (!split) return;
  const Node& left = *read(head_.root, kAboveRoot);
  const Item branch = Traits::branch({}, head_.root, highest_rank(left));
  head_.root = allocate(left.level + 1);
  insert_item(edit(head_.root), 0, branch);
  insert_item(edit(head_.root), 1, *split);
}

// Returns the branch that the parent needs if the node was split.
template <class Item>
std::optional<Item> BTree<Item>::put_below(uint64_t page, uint32_t above, const Item& item) {
  const Node& found = *read(page, above);
  const size_t index = index_for(found, Traits::key(item));
  if (found.level > 0) {
    const std::optional<Item> split = put_below(Traits::child(found.items[index]), found.level, item);
    if (split || Traits::rank(item, 0) > Traits::rank(found.items[index], found.level)) update_rank(page, index);
    if (!split) return std::nullopt;
    insert_item(edit(page), index + 1, *split);
  } else if (index < found.count && Traits::key(found.items[index]) == Traits::key(item)) {
    edit(page).items[index] = item;
  } else {
    insert_item(edit(page), index, item);
  }

  Node& node = edit(page);
  if (node.count < Node::kItems) return std::nullopt;
  const uint32_t right_page = allocate(node.level);
  Node& right = edit(right_page);
  right.count = node.count - items_to_keep(node, index);
  node.count -= right.count;
  std::copy_n(node.items.begin() + node.count, right.count, right.items.begin());
  return Traits::branch(right.items[0], right_page, highest_rank(right));
}

template <class Item>
uint32_t BTree<Item>::items_to_keep(const Node& full, size_t added) {
  const uint32_t half = full.count - full.count / 2;
  if constexpr (kPacksRuns) {
    if (full.level == 0 && added > half && Traits::are_neighbours(full.items[added - 1], full.items[added]))
      return std::min(static_cast<uint32_t>(added), full.count - kRoomAfterSplit);
  }
  return half;
}

template <class Item>
void BTree<Item>::erase(const Key& key) {
  if (!empty()) erase_below(head_.root, kAboveRoot, key);
  while (!empty()) {
    const Node& root = *read(head_.root, kAboveRoot);
    if (root.count > (root.level == 0 ? 0 : 1)) break;
    release(std::exchange(head_.root, root.level == 0 ? 0 : static_cast<uint32_t>(Traits::child(root.items[0]))));
  }
}

template <class Item>
void BTree<Item>::erase_below(uint64_t page, uint32_t above, const Key& key) {
  const Node& node = *read(page, above);
  const size_t index = index_for(node, key);
  if (node.level == 0) {
    if (index < node.count && Traits::key(node.items[index]) == key) erase_item(edit(page), index);
    return;
  }
  erase_below(Traits::child(node.items[index]), node.level, key);
  update_rank(page, index);
  if (const size_t count = read(page, above)->count; count > 1) merge_if_small(page, index > 0 ? index - 1 : 0);
}

template <class Item>
void BTree<Item>::merge_if_small(uint64_t parent, size_t left_index) {
  const Node& above = *read(parent, kAboveRoot);
  const uint64_t left_page = Traits::child(above.items[left_index]);
  const uint64_t right_page = Traits::child(above.items[left_index + 1]);
  if (left_page == right_page) throw broken_tree();
  const Node* left = nullptr;
  const Node* right = nullptr;
  try {
    left = read(left_page, above.level);
    right = read(right_page, above.level);
  } catch (const Error&) {
    // An earlier merge can expose a sibling that touch_for_erase() did not load. If it is unreadable, skip the merge.
    return;
  }
  // Leave room, or the next insertion would split them again.
  if (left->count > 0 && right->count > 0 && left->count + right->count > Node::kItems * 3 / 4) return;
  Node& merged = edit(left_page);
  std::ranges::copy(items_of(*right), merged.items.begin() + merged.count);
  merged.count += right->count;
  erase_item(edit(parent), left_index + 1);
  release(right_page);
  update_rank(parent, left_index);
}

template <class Item>
void BTree<Item>::update_rank(uint64_t parent, size_t index) {
  const Node& node = *read(parent, kAboveRoot);
  const Item branch = node.items[index];
  const auto page = static_cast<uint32_t>(Traits::child(branch));
  const uint32_t rank = highest_rank(*read(page, node.level));
  if (rank != Traits::rank(branch, node.level)) edit(parent).items[index] = Traits::branch(branch, page, rank);
}

template <class Item>
void BTree<Item>::touch_path(const Key& key, bool with_siblings) {
  for (const Node* node = empty() ? nullptr : read(head_.root, kAboveRoot); node != nullptr && node->level > 0;) {
    const size_t index = index_for(*node, key);
    if (with_siblings && index > 0) read(Traits::child(node->items[index - 1]), node->level);
    if (with_siblings && index + 1 < node->count) read(Traits::child(node->items[index + 1]), node->level);
    node = read(Traits::child(node->items[index]), node->level);
  }
}

template <class Item>
void BTree<Item>::touch_for_pages(uint64_t new_pages) {
  uint64_t wanted = excess(new_pages, cleared_.size());
  const uint64_t missed = pages_.misses();
  for (uint64_t page = head_.last_taken + 1; wanted > 0; ++page) {
    if (is_absent(page)) {
      --wanted;
    } else if (pages_.misses() > missed) {
      return;
    } else if (page == head_.last_taken + 1) {
      // Move the search past this used page, as take_page() would, so that a long run of them need not stay in memory.
      ++head_.last_taken;
    }
  }
}

// Each node can split once for a single new item, and again only after it has filled up again.
template <class Item>
uint64_t BTree<Item>::most_growth(uint64_t items, uint64_t present_pages) {
  if (items == 0) return 0;
  constexpr uint64_t kMostLevels = 5;
  const uint64_t first_splits = std::min(items, present_pages) + std::min(kMostLevels * items, present_pages / 32);
  const uint64_t nodes = first_splits + items / (kRoomAfterSplit - 3) + 2;
  return nodes + nodes / 128;
}

template <class Item>
void BTree<Item>::release_listed() {
  const auto& node = pages_.read(page_id(head_.first_free)).template as<Node>();
  if (node.count != 0 || node.in_use != 0) throw broken_tree();
  const uint32_t next = node.next_free;
  release(head_.first_free);
  head_.first_free = next;
}

template <class Item>
void BTree<Item>::clear_leftovers(const std::function<void(Pba)>& release) {
  // More pages than format version 1 could take between two checkpoints. These keep their places, for replay to reuse.
  constexpr uint64_t kMostReused = 32768;
  const auto page_after = [&](uint64_t distance) {
    return page_of(Traits::kTable, std::min(head_.last_taken + distance, kTablePages));
  };
  const PageId end = page_after(kMostReused);
  drop_pages(pages_, end, page_after(kTablePages), release);
  for (auto page = pages_.next_present(page_after(1), end); page; page = pages_.next_present(*page + 1, end)) {
    pages_.overwrite(*page);
    cleared_.push_back(*page - page_of(Traits::kTable, 0));
  }
}

template <class Item>
void BTree<Item>::count_pages() {
  const PageId end = page_of(Traits::kTable, kTablePages);
  head_.pages = 0;
  for (auto page = pages_.next_present(page_id(1), end); page; page = pages_.next_present(*page + 1, end))
    ++head_.pages;
}

template <class Item>
void BTree<Item>::on_checkpoint() {
  cleared_ = {};
  // Restart the search for unused pages once half of those behind it are absent, so that it finds one quickly. Not
  // while there is a free list: its last page is all zeroes, so may be absent, and would be handed out twice.
  if (head_.last_taken > 2 * uint64_t{head_.pages} && head_.first_free == 0) head_.last_taken = 0;
}

template <class Item>
void BTree<Item>::forget_all() {
  head_ = {};
  cleared_.clear();
}

template <class Item>
PageId BTree<Item>::page_id(uint64_t page) {
  if (page == 0 || page >= kTablePages) throw broken_tree();
  return page_of(Traits::kTable, page);
}

template <class Item>
auto BTree<Item>::read(uint64_t page, uint32_t above) -> const Node* {
  const Block* block = pages_.read_if_loaded(page_id(page));
  if (block == nullptr) return nullptr;
  const auto& node = block->as<Node>();
  const bool level_fits = above == kAboveRoot ? node.level < above - 1 : node.level + 1 == above;
  if (!level_fits || node.count >= Node::kItems || (node.level > 0 && node.count == 0)) throw broken_tree();
  return &node;
}

template <class Item>
auto BTree<Item>::edit(uint64_t page) -> Node& {
  return pages_.edit(page_id(page)).template as<Node>();
}

template <class Item>
bool BTree<Item>::is_absent(uint64_t page) {
  return !pages_.next_present(page_id(page), page_id(page) + 1);
}

template <class Item>
uint32_t BTree<Item>::take_page() {
  if (cleared_.empty() && uses_free_list_ && head_.first_free != 0) release_listed();
  if (cleared_.empty()) {
    while (!is_absent(++head_.last_taken)) continue;
    return head_.last_taken;
  }
  const uint32_t page = cleared_.back();
  cleared_.pop_back();
  return page;
}

template <class Item>
uint32_t BTree<Item>::allocate(uint32_t level) {
  const uint32_t page = take_page();
  edit(page) = {.level = level, .in_use = 1};
  ++head_.pages;
  return page;
}

template <class Item>
void BTree<Item>::release(uint64_t page) {
  Block& contents = pages_.edit(page_id(page));
  cleared_.push_back(static_cast<uint32_t>(page));
  contents = {};
  head_.pages -= head_.pages > 0 ? 1 : 0;
}

template class BTree<Version>;
template class BTree<Deaths>;
template class BTree<MapItem>;

}  // namespace logdisk

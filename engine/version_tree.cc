#include "engine/version_tree.h"

#include <algorithm>

#include "engine/error.h"

namespace logdisk {
namespace {

constexpr size_t kNodeItems = std::tuple_size_v<decltype(VersionNode::items)>;
constexpr uint32_t kAboveRoot = 12;

std::pair<Lba, Epoch> key_of(const Version& version) { return {version.lba, version.death}; }
std::span<const Version> items_of(const VersionNode& node) { return {node.items.data(), node.count}; }

size_t lower_bound(const VersionNode& node, const Version& version) {
  return std::ranges::lower_bound(items_of(node), key_of(version), {}, key_of) - items_of(node).begin();
}

// An inner item's key is the least its child may hold. The first child takes anything lower too.
size_t child_index(const VersionNode& node, const Version& version) {
  const auto later = items_of(node).subspan(1);
  return std::ranges::upper_bound(later, key_of(version), {}, key_of) - later.begin();
}

void insert_item(VersionNode& node, size_t index, const Version& item) {
  std::shift_right(node.items.begin() + index, node.items.begin() + ++node.count, 1);
  node.items[index] = item;
}

void erase_item(VersionNode& node, size_t index) {
  std::shift_left(node.items.begin() + index, node.items.begin() + node.count--, 1);
}

Error broken_tree() { return damaged("the tree of past versions is malformed"); }

}  // namespace

void VersionTree::put(const Version& version) {
  if (empty()) head_.root = allocate(0);
  const std::optional<Version> split = put_below(head_.root, kAboveRoot, version);
  if (!split) return;
  const uint32_t left = std::exchange(head_.root, allocate(read(head_.root, kAboveRoot).level + 1));
  insert_item(edit(head_.root), 0, {.place = {left}});
  insert_item(edit(head_.root), 1, *split);
}

// Returns the item that the parent needs if the node was split.
std::optional<Version> VersionTree::put_below(uint64_t page, uint32_t above, const Version& version) {
  const VersionNode& found = read(page, above);
  if (found.level == 0) {
    const size_t index = lower_bound(found, version);
    if (index < found.count && key_of(found.items[index]) == key_of(version)) {
      edit(page).items[index] = version;
    } else {
      insert_item(edit(page), index, version);
    }
  } else {
    const size_t index = child_index(found, version);
    const std::optional<Version> split = put_below(found.items[index].place.value, found.level, version);
    if (!split) return std::nullopt;
    insert_item(edit(page), index + 1, *split);
  }

  VersionNode& node = edit(page);
  if (node.count < kNodeItems) return std::nullopt;
  const uint32_t right_page = allocate(node.level);
  VersionNode& right = edit(right_page);
  right.count = node.count / 2;
  node.count -= right.count;
  std::copy_n(node.items.begin() + node.count, right.count, right.items.begin());
  return Version{.lba = right.items[0].lba, .place = {right_page}, .death = right.items[0].death};
}

void VersionTree::erase(const Version& version) {
  if (!empty()) erase_below(head_.root, kAboveRoot, version);
  while (!empty()) {
    const VersionNode& root = read(head_.root, kAboveRoot);
    if (root.count > (root.level == 0 ? 0 : 1)) break;
    release(std::exchange(head_.root, root.level == 0 ? 0 : static_cast<uint32_t>(root.items[0].place.value)));
  }
}

void VersionTree::erase_below(uint64_t page, uint32_t above, const Version& version) {
  const VersionNode& node = read(page, above);
  if (node.level == 0) {
    const size_t index = lower_bound(node, version);
    if (index < node.count && key_of(node.items[index]) == key_of(version)) erase_item(edit(page), index);
    return;
  }
  const size_t index = child_index(node, version);
  erase_below(node.items[index].place.value, node.level, version);
  if (node.count > 1) merge_if_small(page, index > 0 ? index - 1 : 0);
}

void VersionTree::merge_if_small(uint64_t parent, size_t left_index) {
  const VersionNode& above = read(parent, kAboveRoot);
  const uint64_t left_page = above.items[left_index].place.value;
  const uint64_t right_page = above.items[left_index + 1].place.value;
  const VersionNode& left = read(left_page, above.level);
  const VersionNode& right = read(right_page, above.level);
  if (left_page == right_page) throw broken_tree();
  // Leave room, or the next insertion would split them again.
  if (left.count > 0 && right.count > 0 && left.count + right.count > kNodeItems * 3 / 4) return;
  VersionNode& merged = edit(left_page);
  std::ranges::copy(items_of(right), merged.items.begin() + merged.count);
  merged.count += right.count;
  erase_item(edit(parent), left_index + 1);
  release(right_page);
}

std::optional<Version> VersionTree::seek(Lba lba, Epoch death) {
  std::optional<Version> found;
  if (empty()) return found;
  visit(head_.root, kAboveRoot, {.lba = lba, .death = death}, [&](const Version& version) {
    found = version;
    return false;
  });
  return found;
}

std::vector<Version> VersionTree::versions_of(Lba lba) {
  std::vector<Version> found;
  if (empty()) return found;
  visit(head_.root, kAboveRoot, {.lba = lba}, [&](const Version& version) {
    if (version.lba != lba) return false;
    if (!found.empty() && version.death <= found.back().death) throw broken_tree();
    found.push_back(version);
    return true;
  });
  return found;
}

// Returns false once the visitor has.
bool VersionTree::visit(uint64_t page, uint32_t above, const Version& from, const Visitor& visitor) {
  const VersionNode& node = read(page, above);
  const auto rest = items_of(node).subspan(node.level == 0 ? lower_bound(node, from) : child_index(node, from));
  return std::ranges::all_of(rest, [&](const Version& item) {
    if (node.level > 0) return visit(item.place.value, node.level, from, visitor);
    if (key_of(item) < key_of(from)) throw broken_tree();
    return visitor(item);
  });
}

const VersionNode& VersionTree::read(uint64_t page, uint32_t above) {
  if (page == 0 || page > head_.last_page || page >= kTablePages) throw broken_tree();
  const auto& node = pages_.read(page_of(Table::kVersions, page)).as<VersionNode>();
  const bool level_fits = above == kAboveRoot ? node.level < above - 1 : node.level + 1 == above;
  if (!level_fits || node.count >= kNodeItems || (node.level > 0 && node.count == 0)) throw broken_tree();
  return node;
}

VersionNode& VersionTree::edit(uint64_t page) { return pages_.edit(page_of(Table::kVersions, page)).as<VersionNode>(); }

uint32_t VersionTree::allocate(uint32_t level) {
  const uint32_t page = head_.first_free != 0 ? head_.first_free : ++head_.last_page;
  if (page > head_.last_page || page >= kTablePages) throw broken_tree();
  VersionNode& node = edit(page);
  if (head_.first_free != 0) head_.first_free = node.next_free;
  node = {.level = level};
  return page;
}

void VersionTree::release(uint64_t page) {
  edit(page) = VersionNode{.next_free = std::exchange(head_.first_free, static_cast<uint32_t>(page))};
}

}  // namespace logdisk

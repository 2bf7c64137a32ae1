// The past versions of blocks, for all points together: a B+ tree whose nodes are table pages.
// Keeping one block's versions side by side makes every lookup one search, however many points there are.
// The engine's lock guards it.
#pragma once

#include "engine/page_tree.h"

namespace logdisk {

class VersionTree {
 public:
  VersionTree(PageTree& pages, const VersionTreeHead& head) : pages_(pages), head_(head) {}

  // Adds a version, or replaces the one with the same block and death.
  void put(const Version& version);
  void erase(const Version& version);
  // Forgets every version. The pages are used again as the tree regrows.
  void clear() { head_ = {}; }

  // The first version that is not before (lba, death).
  std::optional<Version> seek(Lba lba, Epoch death = {});
  // Every version of one block, oldest first.
  std::vector<Version> versions_of(Lba lba);

  [[nodiscard]] bool empty() const { return head_.root == 0; }
  [[nodiscard]] const VersionTreeHead& head() const { return head_; }

 private:
  using Visitor = std::function<bool(const Version&)>;

  // `above` is the parent's level. Levels must fall, which keeps a damaged tree from looping.
  const VersionNode& read(uint64_t page, uint32_t above);
  VersionNode& edit(uint64_t page);
  uint32_t allocate(uint32_t level);
  void release(uint64_t page);

  std::optional<Version> put_below(uint64_t page, uint32_t above, const Version& version);
  void erase_below(uint64_t page, uint32_t above, const Version& version);
  void merge_if_small(uint64_t parent, size_t left_index);
  bool visit(uint64_t page, uint32_t above, const Version& from, const Visitor& visitor);

  PageTree& pages_;
  VersionTreeHead head_;
};

}  // namespace logdisk

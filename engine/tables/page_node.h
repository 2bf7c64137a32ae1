// A node of the page tree while it is in memory. Private to PageTree.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/tables/page_tree.h"

namespace logdisk {

inline constexpr size_t kFanOut = kPerPage<PagePointer>;
// In memory only: the page exists and has no place yet.
inline constexpr Pba kUnplaced{1};

// Reading a node's 256 leaves together costs about as much as this many single reads on a volume with latency.
inline constexpr uint8_t kMissesForSiblings = 4;

// Which child of a node at `parent_level` leads to `page`.
inline size_t index_in(unsigned parent_level, PageId page) {
  return page.value / PageTree::pages_below(parent_level - 1) % kFanOut;
}

struct PageTree::Node {
  Node* parent;
  NodeId id;
  Block* contents = nullptr;
  Block* frozen = nullptr;  // What the running checkpoint writes. A leaf shares it with `contents` until edited.
  std::vector<std::unique_ptr<Node>> children;
  Node* earlier = nullptr;  // In the list of evictable nodes.
  Node* later = nullptr;
  uint16_t child_count = 0;
  uint8_t children_missed = 0;  // How many leaves below it have been read on demand, up to kMissesForSiblings.
  bool dirty = false;
  bool queued = false;
  bool referenced = true;

  [[nodiscard]] size_t index() const { return parent != nullptr ? index_in(id.level + 1, id.first) : 0; }
  [[nodiscard]] NodeId child_id(size_t child) const {
    return {id.first + child * pages_below(id.level - 1), id.level - 1};
  }
  [[nodiscard]] bool held() const { return dirty || frozen != nullptr; }
};

}  // namespace logdisk

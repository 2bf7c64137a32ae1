// The page tree's part in a checkpoint.
#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/headway.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/store/store.h"
#include "engine/tables/page_node.h"
#include "engine/tables/page_tree.h"

namespace logdisk {

void PageTree::drop_empty(const std::function<void(Pba)>& release) {
  if (root_) drop_empty_below(root_.get(), release);
}

void PageTree::drop_empty_below(Node* node, const std::function<void(Pba)>& release) {
  for (const std::unique_ptr<Node>& below : node->children) {
    if (!below || !below->dirty) continue;
    drop_empty_below(below.get(), release);
    if (!is_zero_block(below->contents->data())) continue;
    PagePointer& pointer = pointer_to(node, below->index());
    pointer.place == kUnplaced ? void(--unplaced_) : release(pointer.place);
    pointer = {};
    --dirty_;
    --held_;
    discard(below.get());
  }
}

void PageTree::rehome(NodeId id, const std::function<void(Pba)>& release) {
  Node* node = descend(id, false);
  if (node == nullptr) return;
  PagePointer& pointer = pointer_to(node->parent, node->index());
  if (pointer.place == kUnplaced) return;
  release(pointer.place);
  pointer = {.place = kUnplaced};
  ++unplaced_;
  mark_dirty(node);
}

PageTree::Frozen PageTree::freeze(const std::function<Pba()>& new_pair) {
  Frozen frozen;
  frozen.pages_.reserve(dirty_);
  freeze_below(root_.get(), nullptr, new_pair, frozen);
  dirty_ = unplaced_ = 0;
  return frozen;
}

void PageTree::freeze_below(Node* node, Block* parent_contents, const std::function<Pba()>& new_pair, Frozen& frozen) {
  // The checkpoint edits inner pages as it learns the checksums, so it needs its own copies of those.
  node->frozen = node->id.level == 0 ? node->contents : &(*take_block() = *node->contents);
  if (node->id.level > 0) ++held_;
  node->dirty = false;
  for (const std::unique_ptr<Node>& below : node->children) {
    if (below && below->dirty) freeze_below(below.get(), node->frozen, new_pair, frozen);
  }
  const Pba present = pointer_to(node->parent, node->index()).place;
  const Pba place = present == kUnplaced ? new_pair() : geometry_.twin_of(present);
  frozen.pages_.push_back({node, node->frozen, parent_contents, {.place = place}});
}

void PageTree::Frozen::write(Store& store, uint64_t image_id) {
  std::vector<Transfer> batch;
  for (Page& page : pages_) {
    page.pointer.checksum = page_checksum(image_id, page.node->id.level, page.node->id.first, *page.contents);
    if (page.parent_contents != nullptr) {
      page.parent_contents->as<PageOf<PagePointer>>()[page.node->index()] = page.pointer;
    }
    batch.push_back({byte_offset(page.pointer.place), page.contents->data(), kBlockBytes});
  }
  std::ranges::sort(batch, {}, &Transfer::offset);
  // Write in slices, so that a client's flush never queues behind the whole checkpoint.
  constexpr size_t kSlicePages = 256;
  for (size_t done = 0; done < batch.size(); done += kSlicePages) {
    store.write(std::span(batch).subspan(done, std::min(kSlicePages, batch.size() - done)), WriteMode::kPlain);
    headway::note();
  }
}

void PageTree::commit(const Frozen& frozen) noexcept {
  ++commits_;
  for (const Frozen::Page& page : frozen.pages_) {
    Node* node = page.node;
    pointer_to(node->parent, node->index()) = page.pointer;
    if (node->frozen != node->contents) {
      spare_.push_back(node->frozen);
      --held_;
    }
    node->frozen = nullptr;
    if (node->dirty) continue;
    --held_;
    offer_for_eviction(node);
  }
  evict();
}

}  // namespace logdisk

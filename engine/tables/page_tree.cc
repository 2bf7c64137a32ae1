// Finding, loading and evicting pages. page_checkpoint.cc writes them.
#include "engine/tables/page_tree.h"

#include <fmt/core.h>

#include <algorithm>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <tuple>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/headway.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/store/bridging.h"
#include "engine/store/scattered_read.h"
#include "engine/tables/page_node.h"

namespace logdisk {
namespace {

constexpr Block kBlankPage{};
// Bounds the buffer of one batch of reads.
constexpr size_t kPagesPerBatch = 256;

}  // namespace

PageTree::PageTree(Store& store, const Geometry& geometry, uint64_t image_id, PagePointer root, uint64_t cache_pages)
    : store_(store), geometry_(geometry), image_id_(image_id), root_pointer_(root), limit_(cache_pages) {}

PageTree::~PageTree() = default;

const Block& PageTree::read(PageId page) {
  const Node* node = descend({page}, false);
  return node != nullptr ? *node->contents : kBlankPage;
}

const Block* PageTree::read_if_loaded(PageId page) {
  const uint64_t missed = misses_;
  const Block& contents = read(page);
  return misses_ == missed ? &contents : nullptr;
}

Block& PageTree::edit(PageId page) {
  Node* node = descend({page}, true);
  if (node->contents == node->frozen) {
    node->contents = &(*take_block() = *node->frozen);
    ++held_;
  }
  mark_dirty(node);
  return *node->contents;
}

Block& PageTree::overwrite(PageId page) {
  Node* parent = descend({page, 1}, true);
  const size_t index = index_in(1, page);
  if (!parent->children[index] && pointer_to(parent, index).place) mark_dirty(adopt(parent, index, kBlankPage));
  return edit(page) = kBlankPage;
}

std::optional<PageId> PageTree::next_present(PageId from, PageId end) {
  const uint64_t missed = misses();
  Node* root = descend(kRoot, false);
  return misses() > missed ? from : search(root, from, end);
}

std::optional<PageId> PageTree::search(Node* node, PageId from, PageId end) {
  if (node == nullptr) return std::nullopt;
  for (size_t index = from > node->id.first ? index_in(node->id.level, from) : 0;
       index < kFanOut && node->child_id(index).first < end; ++index) {
    if (!pointer_to(node, index).place) continue;
    Node* below = node->id.level > 1 ? child(node, index, false) : nullptr;
    if (below == nullptr) return std::max(from, node->child_id(index).first);
    if (const auto found = search(below, from, end)) return found;
  }
  return std::nullopt;
}

PagePointer PageTree::pointer_of(NodeId id) {
  const bool is_root = id.level == kRoot.level;
  Node* parent = is_root ? nullptr : descend({id.first, id.level + 1}, false);
  if (parent == nullptr && !is_root) return {};
  const PagePointer pointer = pointer_to(parent, is_root ? 0 : index_in(id.level + 1, id.first));
  return pointer.place == kUnplaced ? PagePointer{} : pointer;
}

std::vector<NodeId> PageTree::children_of(NodeId id) {
  std::vector<NodeId> found;
  Node* node = descend(id, false);
  for (size_t index = 0; node != nullptr && index < kFanOut; ++index) {
    if (pointer_to(node, index).place) found.push_back(node->child_id(index));
  }
  return found;
}

// Reading ahead is tried once for each parent, so a bad sibling costs one failed batch.
void PageTree::add_siblings(std::vector<Missing>& missing) {
  const size_t needed = missing.size();
  for (size_t i = 0; i < needed; ++i) {
    const NodeId id = missing[i].id;
    Node* parent = id.level == 0 ? cached({id.first, 1}) : nullptr;
    if (parent == nullptr || parent->children_missed == kMissesForSiblings) continue;
    if (++parent->children_missed < kMissesForSiblings) continue;
    const size_t before = missing.size();
    for (size_t index = 0; index < kFanOut; ++index) {
      const PagePointer pointer = pointer_to(parent, index);
      if (!parent->children[index] && geometry_.contains(pointer.place))
        missing.push_back({pointer, parent->child_id(index), false});
    }
    if (with_overhead(cached_pages() + missing.size()) > limit_) missing.resize(before);
  }
}

// Reads the pages in missing_, with the lock released. Returns false if one is unreadable or corrupt.
bool PageTree::fetch_missing(Lock& lock, uint64_t& borrowed) {
  std::vector<Missing> missing = std::exchange(missing_, {});
  if (reads_ahead_) add_siblings(missing);
  const auto key = [](const Missing& page) { return std::tuple(page.pointer.place, page.id.first, page.id.level); };
  std::ranges::stable_sort(missing, {}, key);
  const auto same = [&](const Missing& left, const Missing& right) { return key(left) == key(right); };
  missing.erase(std::unique(missing.begin(), missing.end(), same), missing.end());
  if (!geometry_.contains(missing.front().pointer.place) || !geometry_.contains(missing.back().pointer.place)) {
    return false;
  }
  borrowed += missing.size();
  borrowed_ += missing.size();

  const Blocks memory = make_blocks(std::min(missing.size(), kPagesPerBatch));
  const uint64_t commits = commits_;
  for (size_t done = 0; done < missing.size(); done += kPagesPerBatch) {
    const std::span part = std::span(missing).subspan(done, std::min(kPagesPerBatch, missing.size() - done));
    const bool ahead = !std::ranges::all_of(part, &Missing::needed);
    bool good = true;
    {
      const Unlocked unlocked(lock);
      std::vector<Destination> places;
      places.reserve(part.size());
      for (size_t i = 0; i < part.size(); ++i) places.emplace_back(part[i].pointer.place, &memory[i]);
      // Siblings that were not all written equally often lie scattered over both halves of their segments.
      good = read_scattered(store_, std::move(places), ahead ? kBridgeFreely : Bridging{0});
      for (size_t i = 0; good && i < part.size(); ++i) {
        good = page_matches(part[i].pointer.checksum, image_id_, part[i].id.level, part[i].id.first, memory[i]);
      }
    }
    // One checkpoint during the read can only move a page to its twin place. A second may overwrite the place that was
    // read, so then discard what was read, and let the caller rehearse again.
    if (commits_ - commits > 1) return true;
    // If a page that was only read ahead may be the bad one, the next rehearsal asks for the others alone.
    if (!good) return commits_ != commits || ahead;
    for (size_t i = 0; i < part.size(); ++i) adopt_if_current(part[i], memory[i]);
  }
  return true;
}

// Null if the node is not in memory.
PageTree::Node* PageTree::cached(NodeId id) {
  Node* node = root_.get();
  while (node != nullptr && node->id.level > id.level) node = node->children[index_in(node->id.level, id.first)].get();
  return node;
}

// While the page was read, another thread may have loaded it, rewritten it or evicted its parent.
void PageTree::adopt_if_current(const Missing& missing, const Block& contents) {
  const NodeId id = missing.id;
  const bool is_root = id.level == kRoot.level;
  Node* parent = is_root ? nullptr : cached({id.first, id.level + 1});
  if ((parent == nullptr && !is_root) || cached(id) != nullptr) return;
  const size_t index = is_root ? 0 : index_in(id.level + 1, id.first);
  if (pointer_to(parent, index) == missing.pointer) adopt(parent, index, contents);
}

void PageTree::evict() noexcept {
  // Second chance: a page used since it was last considered goes to the back once.
  while (with_overhead(excess(cached_pages(), borrowed_)) > limit_ && first_evictable_ != nullptr) {
    Node* node = first_evictable_;
    withdraw_from_eviction(node);
    if (node->held() || node->child_count > 0) continue;
    std::exchange(node->referenced, false) ? offer_for_eviction(node) : discard(node);
  }
}

Pba PageTree::verify(Lock& lock, NodeId id) {
  PagePointer pointer{};
  load(lock, [&] { pointer = pointer_of(id); });
  if (!pointer.place) return {};
  Block contents;
  bool good = geometry_.contains(pointer.place);
  try {
    const Unlocked unlocked(lock);
    if (good) store_.read_block(pointer.place, contents);
    good = good && page_matches(pointer.checksum, image_id_, id.level, id.first, contents);
  } catch (const Error&) {
    good = false;
  }
  // A failure may only mean that checkpoints overwrote the place meanwhile, so read it again with the lock held.
  load(lock, [&] { pointer = pointer_of(id); });
  if (!good && pointer.place) fetch(pointer, id, contents);
  return pointer.place;
}

PageTree::Node* PageTree::descend(NodeId id, bool create) {
  Node* node = root_ ? root_.get() : child(nullptr, 0, create);
  while (node != nullptr && node->id.level > id.level) {
    node->referenced = true;
    const size_t index = index_in(node->id.level, id.first);
    Node* cached = node->children[index].get();
    node = cached != nullptr ? cached : child(node, index, create);
  }
  if (node != nullptr) node->referenced = true;
  return node;
}

PageTree::Node* PageTree::child(Node* parent, size_t index, bool create) {
  if (Node* cached = (parent != nullptr ? parent->children[index] : root_).get()) return cached;
  const PagePointer pointer = pointer_to(parent, index);
  if (!pointer.place) return create ? add_blank(parent, index) : nullptr;
  const NodeId id = parent != nullptr ? parent->child_id(index) : kRoot;
  if (rehearsing_) {
    ++misses_;
    if (missing_.empty() || missing_.back().pointer.place != pointer.place) missing_.push_back({pointer, id});
    return nullptr;
  }
  try {
    Block contents;
    ++reads_under_lock_;
    fetch(pointer, id, contents);
    return adopt(parent, index, contents);
  } catch (const Error&) {
    if (!on_loss_) throw;
  }
  on_loss_(id.first, pages_below(id.level));
  return add_blank(parent, index);
}

PageTree::Node* PageTree::add_blank(Node* parent, size_t index) {
  Node* node = adopt(parent, index, kBlankPage);
  pointer_to(parent, index) = {.place = kUnplaced};
  ++unplaced_;
  mark_dirty(node);
  return node;
}

PageTree::Node* PageTree::adopt(Node* parent, size_t index, const Block& contents) {
  auto node = std::make_unique<Node>(Node{parent, parent != nullptr ? parent->child_id(index) : kRoot});
  if (node->id.level > 0) node->children.resize(kFanOut);
  node->contents = &(*take_block() = contents);
  if (node->id.level > 0) ++inner_nodes_;
  if (parent != nullptr) ++parent->child_count;
  offer_for_eviction(node.get());
  return ((parent != nullptr ? parent->children[index] : root_) = std::move(node)).get();
}

// Takes a node without cached children out of memory.
void PageTree::discard(Node* node) noexcept {
  Node* parent = node->parent;
  withdraw_from_eviction(node);
  if (node->id.level > 0) --inner_nodes_;
  spare_.push_back(node->contents);
  parent->children[node->index()].reset();
  if (--parent->child_count == 0) offer_for_eviction(parent);
}

PagePointer& PageTree::pointer_to(Node* parent, size_t index) {
  return parent != nullptr ? parent->contents->as<PageOf<PagePointer>>()[index] : root_pointer_;
}

void PageTree::fetch(const PagePointer& pointer, NodeId id, Block& contents) const {
  if (!geometry_.contains(pointer.place)) throw damaged("a table page points outside the store");
  read_with_retries(store_, pointer.place, contents);
  if (!page_matches(pointer.checksum, image_id_, id.level, id.first, contents)) {
    if (on_damage_) on_damage_();
    throw damaged(fmt::format("the table page at byte {} fails its checksum", byte_offset(pointer.place)));
  }
}

void PageTree::mark_dirty(Node* node) noexcept {
  for (; node != nullptr && !node->dirty; node = node->parent) {
    if (!node->held()) ++held_;
    node->dirty = true;
    ++dirty_;
  }
}

void PageTree::offer_for_eviction(Node* node) noexcept {
  if (node->parent == nullptr || std::exchange(node->queued, true)) return;
  node->earlier = std::exchange(last_evictable_, node);
  node->later = nullptr;
  (node->earlier != nullptr ? node->earlier->later : first_evictable_) = node;
}

void PageTree::withdraw_from_eviction(Node* node) noexcept {
  if (!std::exchange(node->queued, false)) return;
  (node->earlier != nullptr ? node->earlier->later : first_evictable_) = node->later;
  (node->later != nullptr ? node->later->earlier : last_evictable_) = node->earlier;
}

Block* PageTree::take_block() {
  if (spare_.empty()) {
    // Allocate in slabs, since malloc would waste nearly a page on each aligned page. The first slabs are small.
    const size_t count = slab_pages_ < kSlabPages ? kSlabPages / 4 : kSlabPages;
    spare_.reserve(std::bit_ceil(slab_pages_ + count));
    Block* slab = slabs_.emplace_back(make_blocks(count)).get();
    slab_pages_ += count;
    for (size_t i = count; i-- > 0;) spare_.push_back(slab + i);
  }
  Block* block = spare_.back();
  spare_.pop_back();
  return block;
}

}  // namespace logdisk

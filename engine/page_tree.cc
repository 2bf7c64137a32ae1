#include "engine/page_tree.h"

#include <algorithm>

#include "engine/error.h"

namespace logdisk {
namespace {

constexpr size_t kFanOut = kPerPage<PagePointer>;
// In memory only: the page exists and has no place yet.
constexpr Pba kUnplaced{1};

using Pointers = PageOf<PagePointer>;

size_t index_in(unsigned parent_level, PageId page) {
  return page.value / PageTree::pages_below(parent_level - 1) % kFanOut;
}

}  // namespace

struct PageTree::Node {
  Node* parent;
  PageId first_page;
  unsigned level;
  Block* contents;
  Block* frozen = nullptr;  // What the running checkpoint writes. A leaf shares it until its next edit.
  std::vector<std::unique_ptr<Node>> children;
  uint16_t child_count = 0;
  bool dirty = false;
  bool queued = false;
  bool referenced = true;

  [[nodiscard]] size_t index() const { return parent != nullptr ? index_in(level + 1, first_page) : 0; }
  [[nodiscard]] PageId first_page_of(size_t child) const { return first_page + child * pages_below(level - 1); }
  [[nodiscard]] bool held() const { return dirty || frozen != nullptr; }
};

uint32_t PageTree::checksum_seed(unsigned level, PageId page) {
  const std::array<uint32_t, 2> position{level, static_cast<uint32_t>(page.value & ~(pages_below(level) - 1))};
  return crc32c(std::as_bytes(std::span(position)));
}

PageTree::PageTree(Store& store, const Geometry& geometry, PagePointer root, uint64_t cache_pages)
    : store_(store), geometry_(geometry), root_pointer_(root), limit_(cache_pages) {}

PageTree::~PageTree() = default;

const Block& PageTree::read(PageId page) {
  static constexpr Block kZeroes{};
  const Node* node = descend(page, 0, false);
  return node != nullptr ? *node->contents : kZeroes;
}

Block& PageTree::edit(PageId page) {
  Node* node = descend(page, 0, true);
  if (node->contents == node->frozen) {
    node->contents = &(*take_block() = *node->frozen);
    ++held_;
  }
  mark_dirty(node);
  return *node->contents;
}

std::optional<PageId> PageTree::next_present(PageId from, PageId end) {
  return search(child(nullptr, 0, false), from, end);
}

std::optional<PageId> PageTree::search(Node* node, PageId from, PageId end) {
  if (node == nullptr) return std::nullopt;
  for (size_t index = from > node->first_page ? index_in(node->level, from) : 0;
       index < kFanOut && node->first_page_of(index) < end; ++index) {
    if (!pointer_to(node, index).place) continue;
    if (node->level == 1) return node->first_page_of(index);
    if (const auto found = search(child(node, index, false), from, end)) return found;
  }
  return std::nullopt;
}

std::vector<PageId> PageTree::children_of(PageId page, unsigned level) {
  std::vector<PageId> found;
  Node* node = descend(page, level, false);
  for (size_t index = 0; node != nullptr && index < kFanOut; ++index) {
    if (pointer_to(node, index).place) found.push_back(node->first_page_of(index));
  }
  return found;
}

bool PageTree::is_cached(PageId page) {
  Node* parent = descend(page, 1, false);
  const size_t index = index_in(1, page);
  return parent == nullptr || parent->children[index] || !pointer_to(parent, index).place;
}

void PageTree::prefetch(Lock& lock, std::span<const PageId> pages) {
  std::vector<std::pair<PagePointer, PageId>> missing;
  for (const PageId page : pages) {
    if (is_cached(page)) continue;
    const PagePointer pointer = pointer_to(descend(page, 1, false), index_in(1, page));
    if (geometry_.contains(pointer.place)) missing.emplace_back(pointer, page);
  }
  if (missing.empty()) return;
  std::ranges::sort(missing, {}, [](const auto& item) { return item.first.place; });
  missing.erase(std::unique(missing.begin(), missing.end()), missing.end());
  // Loading more than the cache holds would only push out the first pages before they are used.
  missing.resize(std::min<size_t>(missing.size(), limit_ / 2 + 1));

  std::vector<Transfer> batch;
  std::vector<Block*> contents;
  for (const auto& [pointer, page] : missing) {
    add_block(batch, pointer.place, contents.emplace_back(take_block())->data());
  }
  std::vector<bool> good(missing.size());
  try {
    const Unlocked unlocked(lock);
    store_.read(batch);
    for (size_t i = 0; i < missing.size(); ++i) {
      good[i] = crc32c(contents[i]->bytes, checksum_seed(0, missing[i].second)) == missing[i].first.checksum;
    }
  } catch (const Error&) {
    // Whoever needs the bad page will read it again, and report it.
  }
  for (size_t i = 0; i < missing.size(); ++i) {
    const auto& [pointer, page] = missing[i];
    Node* parent = root_.get();
    while (parent != nullptr && parent->level > 1) parent = parent->children[index_in(parent->level, page)].get();
    // Meanwhile another thread may have loaded the page, or even rewritten it.
    const size_t index = index_in(1, page);
    if (good[i] && parent != nullptr && !parent->children[index] && pointer_to(parent, index) == pointer) {
      adopt(parent, index, contents[i]);
    } else {
      spare_.push_back(contents[i]);
    }
  }
}

void PageTree::trim() {
  // Second chance: a page used since it was last considered goes to the back once.
  while (cached_pages() + inner_nodes_ / 2 > limit_ && !evictable_.empty()) {
    Node* node = evictable_.front();
    evictable_.pop_front();
    node->queued = false;
    if (node->held() || node->child_count > 0) continue;
    if (std::exchange(node->referenced, false)) {
      offer_for_eviction(node);
      continue;
    }
    Node* parent = node->parent;
    if (node->level > 0) --inner_nodes_;
    spare_.push_back(node->contents);
    parent->children[node->index()].reset();
    if (--parent->child_count == 0) offer_for_eviction(parent);
  }
}

Pba PageTree::verify(PageId page, unsigned level) {
  Node* parent = level < kRootLevel ? descend(page, level + 1, false) : nullptr;
  if (parent == nullptr && level < kRootLevel) return {};
  const PagePointer pointer = pointer_to(parent, parent != nullptr ? index_in(level + 1, page) : 0);
  if (pointer.place <= kUnplaced) return {};
  Block contents;
  fetch(pointer, checksum_seed(level, page), contents);
  return pointer.place;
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
  node->frozen = node->level == 0 ? node->contents : &(*take_block() = *node->contents);
  if (node->level > 0) ++held_;
  node->dirty = false;
  for (const std::unique_ptr<Node>& below : node->children) {
    if (below && below->dirty) freeze_below(below.get(), node->frozen, new_pair, frozen);
  }
  const Pba present = pointer_to(node->parent, node->index()).place;
  const Pba place = present == kUnplaced ? new_pair() : geometry_.twin_of(present);
  frozen.pages_.push_back({node, node->frozen, parent_contents, {.place = place}});
}

void PageTree::Frozen::write(Store& store) {
  std::vector<Transfer> batch;
  for (Page& page : pages_) {
    page.pointer.checksum = crc32c(page.contents->bytes, checksum_seed(page.node->level, page.node->first_page));
    if (page.parent_contents != nullptr) page.parent_contents->as<Pointers>()[page.node->index()] = page.pointer;
    batch.push_back({byte_offset(page.pointer.place), page.contents->data(), kBlockBytes});
  }
  std::ranges::sort(batch, {}, &Transfer::offset);
  // In slices, so that a client's flush never queues behind the whole checkpoint.
  constexpr size_t kSlicePages = 256;
  for (size_t done = 0; done < batch.size(); done += kSlicePages) {
    store.write(std::span(batch).subspan(done, std::min(kSlicePages, batch.size() - done)), WriteMode::kPlain);
  }
}

void PageTree::commit(const Frozen& frozen) {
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
  trim();
}

PageTree::Node* PageTree::descend(PageId page, unsigned level, bool create) {
  Node* node = root_ ? root_.get() : child(nullptr, 0, create);
  while (node != nullptr && node->level > level) {
    const size_t index = index_in(node->level, page);
    Node* cached = node->children[index].get();
    node = cached != nullptr ? cached : child(node, index, create);
  }
  if (node != nullptr) node->referenced = true;
  return node;
}

PageTree::Node* PageTree::child(Node* parent, size_t index, bool create) {
  if (Node* cached = (parent != nullptr ? parent->children[index] : root_).get()) return cached;
  PagePointer& pointer = pointer_to(parent, index);
  if (pointer.place) {
    const unsigned level = parent != nullptr ? parent->level - 1 : kRootLevel;
    const PageId first_page = parent != nullptr ? parent->first_page_of(index) : PageId{};
    try {
      Block contents;
      fetch(pointer, checksum_seed(level, first_page), contents);
      return adopt(parent, index, &(*take_block() = contents));
    } catch (const Error&) {
      if (!on_loss_) throw;
      on_loss_(first_page, pages_below(level));
    }
  } else if (!create) {
    return nullptr;
  }
  pointer.place = kUnplaced;
  ++unplaced_;
  Node* node = adopt(parent, index, &(*take_block() = {}));
  mark_dirty(node);
  return node;
}

PageTree::Node* PageTree::adopt(Node* parent, size_t index, Block* contents) {
  std::unique_ptr<Node>& slot = parent != nullptr ? parent->children[index] : root_;
  slot = std::make_unique<Node>(Node{.parent = parent,
                                     .first_page = parent != nullptr ? parent->first_page_of(index) : PageId{},
                                     .level = parent != nullptr ? parent->level - 1 : kRootLevel,
                                     .contents = contents});
  if (slot->level > 0) {
    slot->children.resize(kFanOut);
    ++inner_nodes_;
  }
  if (parent != nullptr) ++parent->child_count;
  offer_for_eviction(slot.get());
  return slot.get();
}

PagePointer& PageTree::pointer_to(Node* parent, size_t index) {
  return parent != nullptr ? parent->contents->as<Pointers>()[index] : root_pointer_;
}

void PageTree::fetch(const PagePointer& pointer, uint32_t seed, Block& contents) {
  if (!geometry_.contains(pointer.place)) throw damaged("a table page points outside the store");
  store_.read_block(pointer.place, contents);
  if (crc32c(contents.bytes, seed) != pointer.checksum) {
    throw damaged(fmt::format("the table page at byte {} fails its checksum", byte_offset(pointer.place)));
  }
}

void PageTree::mark_dirty(Node* node) {
  for (; node != nullptr && !node->dirty; node = node->parent) {
    if (!node->held()) ++held_;
    node->dirty = true;
    ++dirty_;
  }
}

void PageTree::offer_for_eviction(Node* node) {
  if (node->parent != nullptr && !std::exchange(node->queued, true)) evictable_.push_back(node);
}

Block* PageTree::take_block() {
  if (spare_.empty()) {
    // The allocator would waste nearly a page on each aligned page.
    Block* slab = slabs_.emplace_back(make_blocks(kSlabPages)).get();
    for (size_t i = kSlabPages; i-- > 0;) spare_.push_back(slab + i);
  }
  Block* block = spare_.back();
  spare_.pop_back();
  return block;
}

}  // namespace logdisk

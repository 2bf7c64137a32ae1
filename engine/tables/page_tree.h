// The pages of all tables: a radix tree on the store, and a cache of it in memory.
//
// Each page owns a pair of places. A checkpoint writes to the one that the last checkpoint does not use,
// so a crash leaves that checkpoint whole, and the tables make no garbage for the cleaner.
// A parent holds its children's checksums, which exposes lost and misdirected writes as well as rot.
//
// The engine's lock guards everything, except where a method says otherwise.
// A method that throws leaves the tree as it was, except for freeze().
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "engine/base/at_exit.h"
#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"

namespace logdisk {

// A node of the tree: a page itself at level 0, or the inner node that lies `level` steps above `first`.
struct NodeId {
  PageId first;
  unsigned level = 0;
};

class PageTree {
  struct Node;

 public:
  static constexpr NodeId kRoot{{}, 4};
  static uint64_t pages_below(unsigned level) { return uint64_t{1} << (8 * level); }

  // The dirty pages as they were at one instant, children before their parents.
  class Frozen {
   public:
    // Checksums the pages and writes them to the store. Needs no lock.
    void write(Store& store, uint64_t image_id);
    [[nodiscard]] PagePointer root() const { return pages_.back().pointer; }
    [[nodiscard]] size_t size() const { return pages_.size(); }

   private:
    friend class PageTree;
    struct Page {
      Node* node;
      Block* contents;
      Block* parent_contents;
      PagePointer pointer;
    };
    std::vector<Page> pages_;
  };

  PageTree(Store& store, const Geometry& geometry, uint64_t image_id, PagePointer root, uint64_t cache_pages);
  ~PageTree();

  // Runs `query`, and reads the pages that it needs in batches, with the lock released.
  //
  // The query is rehearsed: a page that is not in memory reads as absent, and is noted. Once those pages have come,
  // it runs again. So it must change nothing but its own results. Its last run sees every page, in the hold of
  // the lock in which load() returns. Returns false if the lock was released.
  template <class Query>
  bool load(Lock& lock, Query query) REQUIRES(engine_lock);
  // Runs `query` once, as load() would, and reads nothing. Returns whether it had every page.
  template <class Query>
  bool rehearse(Query query) REQUIRES(engine_lock);
  // From now on, load() also reads the siblings of pages that are often missed, while the cache has room for them.
  void read_ahead() { reads_ahead_ = true; }
  // Rises each time that a rehearsal lacks a page.
  [[nodiscard]] uint64_t misses() const { return misses_; }

  // Outside load(), these read the store on a miss, with the lock held. Their results stay valid until evict().
  const Block& read(PageId page);
  // Like read(), but returns null if a rehearsal lacks the page.
  const Block* read_if_loaded(PageId page);
  Block& edit(PageId page);
  // Clears a page without reading it.
  Block& overwrite(PageId page);
  // The first page in [from, end) that is not absent. A rehearsal that lacks an inner node may return an absent one.
  std::optional<PageId> next_present(PageId from, PageId end);
  // Points to the node's copy on the store. The place is zero if the node is absent or new.
  PagePointer pointer_of(NodeId id);
  std::vector<NodeId> children_of(NodeId id);
  // Brings the node into memory.
  void touch(NodeId id) { descend(id, false); }
  // Evicts clean pages until the cache is within its limit.
  void evict() noexcept;

  // Checks the store's copy of a node, cached or not. Returns its place, if it has one.
  Pba verify(Lock& lock, NodeId id) REQUIRES(engine_lock);
  // From now on a page that cannot be read is replaced by zeroes, and `on_loss` is told which pages went with it.
  void salvage(std::function<void(PageId first, uint64_t count)> on_loss) { on_loss_ = std::move(on_loss); }
  // `on_damage` is called, under the lock, whenever a page proves corrupt.
  void report_damage_to(std::function<void()> on_damage) { on_damage_ = std::move(on_damage); }
  // Makes the next checkpoint write the node, even if nothing in it changes.
  void rewrite(NodeId id) { mark_dirty(descend(id, false)); }

  // ---- Checkpoints. One runs at a time: call nothing in this section between its freeze() and commit().

  // Makes absent each edited page that holds only zeroes. `release` is given a place of each pair that falls free.
  void drop_empty(const std::function<void(Pba)>& release);
  // Makes the next checkpoint write the node to a new pair.
  void rehome(NodeId id, const std::function<void(Pba)>& release);
  // Captures the dirty pages, of which there must be at least one. `new_pair` is called unplaced_pages() times.
  Frozen freeze(const std::function<Pba()>& new_pair);
  // Call once the checkpoint is durable.
  void commit(const Frozen& frozen) noexcept;

  [[nodiscard]] uint64_t dirty_pages() const { return dirty_; }
  // The pages in memory that cannot be evicted before a checkpoint ends.
  [[nodiscard]] uint64_t held_pages() const { return held_; }
  [[nodiscard]] uint64_t unplaced_pages() const { return unplaced_; }
  [[nodiscard]] uint64_t cached_pages() const { return slab_pages_ - spare_.size(); }
  // The memory that the cache has taken, which it never gives back.
  [[nodiscard]] uint64_t allocated_pages() const { return with_overhead(slab_pages_); }
  [[nodiscard]] uint64_t cache_limit() const { return limit_; }
  // Since the image was opened.
  [[nodiscard]] uint64_t reads_under_lock() const { return reads_under_lock_; }

 private:
  static constexpr size_t kSlabPages = 64;
  // Enough for a B+ tree of five levels, each of whose nodes lies below inner nodes that must be read too.
  static constexpr int kMaxRehearsals = 24;

  struct Missing {
    PagePointer pointer;
    NodeId id;
    bool needed = true;  // False if it is only read ahead.
  };

  // The memory that so many pages take, in blocks. The sixteenth is for each page's node, its slab's slack, and the
  // index entry of the cached block that it displaced.
  [[nodiscard]] uint64_t with_overhead(uint64_t pages) const { return pages + pages / 16 + inner_nodes_ / 2; }

  Node* descend(NodeId id, bool create);
  Node* child(Node* parent, size_t index, bool create);
  Node* add_blank(Node* parent, size_t index);
  Node* adopt(Node* parent, size_t index, const Block& contents);
  void discard(Node* node) noexcept;
  PagePointer& pointer_to(Node* parent, size_t index);
  void fetch(const PagePointer& pointer, NodeId id, Block& contents) const;
  void add_siblings(std::vector<Missing>& missing);
  bool fetch_missing(Lock& lock, uint64_t& borrowed) REQUIRES(engine_lock);
  Node* cached(NodeId id);
  void adopt_if_current(const Missing& missing, const Block& contents);
  std::optional<PageId> search(Node* node, PageId from, PageId end);
  void mark_dirty(Node* node) noexcept;
  void drop_empty_below(Node* node, const std::function<void(Pba)>& release);
  void freeze_below(Node* node, Block* parent_contents, const std::function<Pba()>& new_pair, Frozen& frozen);
  void offer_for_eviction(Node* node) noexcept;
  void withdraw_from_eviction(Node* node) noexcept;
  Block* take_block();

  Store& store_;
  const Geometry& geometry_;
  const uint64_t image_id_;
  PagePointer root_pointer_;
  std::unique_ptr<Node> root_;
  Node* first_evictable_ = nullptr;  // A list through the nodes, so that evicting never allocates.
  Node* last_evictable_ = nullptr;
  std::vector<Blocks> slabs_;
  size_t slab_pages_ = 0;
  std::vector<Block*> spare_;  // Has room for every block, so that returning one never allocates.
  std::function<void(PageId, uint64_t)> on_loss_;
  std::function<void()> on_damage_;
  bool reads_ahead_ = false;
  bool rehearsing_ = false;
  std::vector<Missing> missing_;
  uint64_t misses_ = 0;
  uint64_t limit_;
  uint64_t borrowed_ = 0;     // Pages beyond the limit that unfinished loads need.
  uint64_t inner_nodes_ = 0;  // Each takes half a page more, for its pointers to children.
  uint64_t dirty_ = 0;
  uint64_t held_ = 0;
  uint64_t unplaced_ = 0;
  uint64_t commits_ = 0;
  uint64_t reads_under_lock_ = 0;
};

template <class Query>
bool PageTree::rehearse(Query query) {
  const AtExit end([this] {
    rehearsing_ = false;
    missing_.clear();
  });
  rehearsing_ = true;
  query();
  return missing_.empty();
}

template <class Query>
bool PageTree::load(Lock& lock, Query query) {
  uint64_t borrowed = 0;
  const AtExit give_back([&] {
    borrowed_ -= borrowed;
    rehearsing_ = false;
    missing_.clear();
  });
  for (int round = 0; round < kMaxRehearsals; ++round) {
    rehearsing_ = true;
    query();
    rehearsing_ = false;
    if (missing_.empty()) return round == 0;
    if (!fetch_missing(lock, borrowed)) break;
  }
  // A page is bad, or other threads keep evicting it. Reading with the lock held gets the page or the exact error.
  query();
  return false;
}

}  // namespace logdisk

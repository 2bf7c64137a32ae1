// The pages of all tables: a radix tree on the store, and a cache of it in memory.
//
// Each page owns two places for life. A checkpoint writes to the one that the last checkpoint does not use,
// so a crash leaves that checkpoint whole, and the tables make no garbage for the cleaner.
// A parent holds its children's checksums, which exposes lost and misdirected writes as well as rot.
//
// The engine's lock guards everything, except where a method says otherwise.
#pragma once

#include <deque>
#include <functional>

#include "engine/geometry.h"
#include "engine/lock.h"
#include "engine/store.h"

namespace logdisk {

class PageTree {
  struct Node;

 public:
  static constexpr unsigned kRootLevel = 4;
  static uint64_t pages_below(unsigned level) { return uint64_t{1} << (8 * level); }
  // Ties a checksum to the page's position in the tree.
  static uint32_t checksum_seed(unsigned level, PageId page);

  // The dirty pages as they were at one instant, children before their parents.
  class Frozen {
   public:
    // Needs no lock.
    void write(Store& store);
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

  PageTree(Store& store, const Geometry& geometry, PagePointer root, uint64_t cache_pages);
  ~PageTree();

  // These read the store on a miss, with the lock held. Their results stay valid until trim().
  const Block& read(PageId page);
  Block& edit(PageId page);
  // The first page in [from, end) that was ever edited.
  std::optional<PageId> next_present(PageId from, PageId end);

  // The first page under each child of the inner node that lies `level` steps above `page`.
  std::vector<PageId> children_of(PageId page, unsigned level);

  // Loads pages in one batch with the lock released, so that later misses do not stall other threads.
  void prefetch(Lock& lock, std::span<const PageId> pages);
  bool is_cached(PageId page);
  // Evicts clean pages until the cache is within its limit.
  void trim();

  // Checks the store's copy of the page that lies `level` steps above `page`, cached or not.
  // Returns its place, if it has one.
  Pba verify(PageId page, unsigned level);
  // From now on a page that cannot be read is replaced by zeroes, and `on_loss` is told which pages went with it.
  void salvage(std::function<void(PageId first, uint64_t count)> on_loss) { on_loss_ = std::move(on_loss); }

  // `new_pair` is called unplaced_pages() times. One checkpoint runs at a time, and only if a page is dirty.
  Frozen freeze(const std::function<Pba()>& new_pair);
  // Call once the checkpoint is durable.
  void commit(const Frozen& frozen);

  [[nodiscard]] uint64_t dirty_pages() const { return dirty_; }
  // The pages in memory that cannot be evicted before a checkpoint ends.
  [[nodiscard]] uint64_t held_pages() const { return held_; }
  [[nodiscard]] uint64_t unplaced_pages() const { return unplaced_; }
  [[nodiscard]] uint64_t cached_pages() const { return slabs_.size() * kSlabPages - spare_.size(); }
  // The memory that the cache has taken, which it never gives back.
  [[nodiscard]] uint64_t allocated_pages() const { return slabs_.size() * kSlabPages + inner_nodes_ / 2; }
  [[nodiscard]] uint64_t cache_limit() const { return limit_; }

 private:
  static constexpr size_t kSlabPages = 64;

  Node* descend(PageId page, unsigned level, bool create);
  Node* child(Node* parent, size_t index, bool create);
  Node* adopt(Node* parent, size_t index, Block* contents);
  PagePointer& pointer_to(Node* parent, size_t index);
  void fetch(const PagePointer& pointer, uint32_t seed, Block& contents);
  std::optional<PageId> search(Node* node, PageId from, PageId end);
  void mark_dirty(Node* node);
  void freeze_below(Node* node, Block* parent_contents, const std::function<Pba()>& new_pair, Frozen& frozen);
  void offer_for_eviction(Node* node);
  Block* take_block();

  Store& store_;
  const Geometry& geometry_;
  PagePointer root_pointer_;
  std::unique_ptr<Node> root_;
  std::deque<Node*> evictable_;
  std::vector<Blocks> slabs_;
  std::vector<Block*> spare_;
  std::function<void(PageId, uint64_t)> on_loss_;
  uint64_t limit_;
  uint64_t inner_nodes_ = 0;  // Each takes half a page more, for its children.
  uint64_t dirty_ = 0;
  uint64_t held_ = 0;
  uint64_t unplaced_ = 0;
};

}  // namespace logdisk

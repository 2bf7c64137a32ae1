// Verified copies of blocks that clients read, by their place in the store.
// A place keeps its contents for as long as anything needs it, so a copy is good until forget() or move().
// The engine's lock guards it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <unordered_map>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"

namespace logdisk {

class BlockCache {
 public:
  // Null if there is no copy. The result stays valid until the next call that changes the cache.
  const Block* find(Pba place);
  // Unlike find(), this does not count as a use.
  [[nodiscard]] bool contains(Pba place) const { return index_.contains(place.value); }
  // Allocates memory for `additions` more blocks, with the lock released: touching new memory can take milliseconds.
  void prepare(Lock& lock, uint64_t additions) REQUIRES(engine_lock);
  void add(Pba place, const Block& contents);
  void move(Pba from, Pba to);
  void forget(Pba place);
  // Keeps the cache and its index within `blocks` blocks of memory, and returns the rest to the system.
  void limit_to(uint64_t blocks);

  [[nodiscard]] uint64_t size() const { return index_.size(); }
  [[nodiscard]] uint64_t capacity() const { return capacity_; }

 private:
  static constexpr size_t kSlabBlocks = kHugePageBytes / kBlockBytes;
  static constexpr uint32_t kNone = UINT32_MAX;

  struct Slot {
    Pba place;
    bool referenced = false;
    uint32_t next_vacant = 0;
  };

  size_t take_slot();
  void evict_one();
  Block& contents_of(size_t slot) { return slabs_[slot / kSlabBlocks][slot % kSlabBlocks]; }

  std::unordered_map<uint64_t, size_t> index_;
  std::vector<Slot> slots_;
  std::vector<Blocks> slabs_;
  // The first of a list of forgotten blocks' slots, which are used before the cache grows.
  uint32_t vacant_ = kNone;
  size_t hand_ = 0;
  uint64_t capacity_ = 0;
};

}  // namespace logdisk

#include "engine/tables/block_cache.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>

#include "engine/base/types.h"

namespace logdisk {
namespace {

// A slot and its entry in the index take up to 64 bytes.
constexpr uint64_t kSlotsPerBlock = kBlockBytes / 64;

}  // namespace

const Block* BlockCache::find(Pba place) {
  const auto found = index_.find(place.value);
  if (found == index_.end()) return nullptr;
  slots_[found->second].referenced = true;
  return &contents_of(found->second);
}

void BlockCache::prepare(Lock& lock, uint64_t additions) {
  while (slabs_.size() * kSlabBlocks < std::min(capacity_, slots_.size() + additions)) {
    Blocks slab;
    {
      const Unlocked unlocked(lock);
      slab = make_bulk_blocks(kSlabBlocks);
      for (Block& block : std::span(slab.get(), kSlabBlocks)) block.bytes[0] = {};
    }
    slabs_.push_back(std::move(slab));
  }
}

void BlockCache::add(Pba place, const Block& contents) {
  if (capacity_ == 0) return;
  forget(place);
  const size_t slot = take_slot();
  contents_of(slot) = contents;
  index_[place.value] = slot;
  slots_[slot] = {place};
}

void BlockCache::move(Pba from, Pba to) {
  auto entry = index_.extract(from.value);
  if (entry.empty()) return;
  entry.key() = to.value;
  slots_[entry.mapped()].place = to;
  index_.insert(std::move(entry));
}

void BlockCache::forget(Pba place) {
  if (const auto entry = index_.extract(place.value)) {
    slots_[entry.mapped()] = {.next_vacant = std::exchange(vacant_, static_cast<uint32_t>(entry.mapped()))};
  }
}

void BlockCache::limit_to(uint64_t blocks) {
  capacity_ = std::min<uint64_t>(blocks - blocks / kSlotsPerBlock, kNone);
  for (; slots_.size() > capacity_; slots_.pop_back()) {
    forget(slots_.back().place);
    // The list may name a slot that goes. The hand finds the other vacant ones.
    vacant_ = kNone;
  }
  slabs_.resize(std::min(slabs_.size(), divide_up(capacity_, kSlabBlocks)));
}

size_t BlockCache::take_slot() {
  if (vacant_ == kNone && slots_.size() < capacity_) {
    if (slots_.size() == slabs_.size() * kSlabBlocks) slabs_.push_back(make_bulk_blocks(kSlabBlocks));
    slots_.emplace_back();
    return slots_.size() - 1;
  }
  if (vacant_ == kNone) evict_one();
  return std::exchange(vacant_, uint32_t{slots_[vacant_].next_vacant});
}

// Second chance: a block that was found since the hand last came by stays for another round.
void BlockCache::evict_one() {
  do {
    hand_ = (hand_ + 1) % slots_.size();
  } while (std::exchange(slots_[hand_].referenced, false));
  index_.erase(slots_[hand_].place.value);
  slots_[hand_] = {.next_vacant = kNone};
  vacant_ = static_cast<uint32_t>(hand_);
}

}  // namespace logdisk

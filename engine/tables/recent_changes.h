// Tells a thread that worked with the lock released whether a block changed meanwhile.
// Comparing mappings is not enough: a block can return to the same place with the same checksum and other contents.
// The engine's lock guards it.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "engine/base/types.h"

namespace logdisk {

class RecentChanges {
 public:
  // How many changes are remembered. Since any moment before those, every block counts as changed.
  static constexpr uint64_t kRemembered = 16384;

  class Found {
   public:
    [[nodiscard]] bool any() const { return all_ || !blocks_.empty(); }
    [[nodiscard]] bool contains(Lba lba) const {
      return all_ || std::ranges::binary_search(blocks_, lba) ||
             std::ranges::binary_search(blocks_, in_every_volume(lba));
    }

   private:
    friend class RecentChanges;
    bool all_ = false;
    std::vector<Lba> blocks_;
  };

  // The live version of `lba` was replaced.
  void note(Lba lba) {
    ring_.size() < kRemembered ? ring_.push_back(lba) : void(ring_[now_.value % kRemembered] = lba);
    ++now_;
  }
  // A version of `lba` was moved or dropped. Any clone may have been showing it.
  void note_shared(Lba lba) { note(in_every_volume(lba)); }

  void note_all() {
    note({});
    all_changed_ = now_;
  }

  [[nodiscard]] Moment now() const { return now_; }

  // The blocks in [first, end), which lies in one volume or covers all, that may have changed.
  [[nodiscard]] Found since(Moment then, Lba first = {}, Lba end = {UINT64_MAX}) const {
    Found found;
    found.all_ = then < all_changed_ || now_ - then > kRemembered;
    for (; !found.all_ && then < now_; ++then) {
      const Lba lba = ring_[then.value % kRemembered];
      const Lba meant = volume_of(lba) == kEveryVolume ? lba_in(volume_of(first), block_of(lba)) : lba;
      if (meant >= first && meant < end) found.blocks_.push_back(lba);
    }
    std::ranges::sort(found.blocks_);
    return found;
  }

 private:
  static Lba in_every_volume(Lba lba) { return lba_in(kEveryVolume, block_of(lba)); }

  std::vector<Lba> ring_;
  Moment now_;
  Moment all_changed_;
};

}  // namespace logdisk

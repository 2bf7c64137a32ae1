// A store whose superblocks stay in memory until finish(), so that an image that is half made is no image. One thread
// at a time may use it. Private to disk/.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/store/forwarding_store.h"
#include "engine/store/store.h"

namespace logdisk {

class UnfinishedStore final : public ForwardingStore {
 public:
  using ForwardingStore::ForwardingStore;

  void finish() {
    for (const Pba place : kSuperblockPlaces) inner().write_block(place, superblock_);
    inner().sync();
  }

  void undo_finishing() {
    superblock_ = {};
    finish();
  }

  void read(std::span<const Transfer> batch) override {
    inner().read(batch);
    for (const Transfer& transfer : batch) {
      for (const Pba place : kSuperblockPlaces) {
        if (covers(transfer, place))
          std::ranges::copy(superblock_.bytes, transfer.data + (byte_offset(place) - transfer.offset));
      }
    }
  }

  // A superblock is always written by itself.
  void write(std::span<const Transfer> batch, WriteMode mode) override {
    if (batch.size() != 1 ||
        std::ranges::none_of(kSuperblockPlaces, [&](Pba place) { return covers(batch[0], place); }))
      return inner().write(batch, mode);
    std::copy_n(batch[0].data, kBlockBytes, superblock_.data());
  }

 private:
  static bool covers(const Transfer& transfer, Pba place) {
    return byte_offset(place) - transfer.offset < transfer.bytes;
  }

  Block superblock_{};
};

}  // namespace logdisk

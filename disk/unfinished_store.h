// A store whose superblocks stay in memory until finish(), so that an image that is half made is no image. One thread
// at a time may use it. Private to disk/.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/store/store.h"

namespace logdisk {

class UnfinishedStore final : public Store {
 public:
  explicit UnfinishedStore(Store& store) : store_(store) {}

  void finish() {
    for (const Pba place : kSuperblockPlaces) store_.write_block(place, superblock_);
    store_.sync();
  }

  void read(std::span<const Transfer> batch) override {
    store_.read(batch);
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
      return store_.write(batch, mode);
    std::copy_n(batch[0].data, kBlockBytes, superblock_.data());
  }

  void sync() override { store_.sync(); }
  bool allocate(uint64_t offset, uint64_t bytes) override { return store_.allocate(offset, bytes); }
  void discard(uint64_t offset, uint64_t bytes) override { store_.discard(offset, bytes); }
  void grow(uint64_t bytes) override { store_.grow(bytes); }
  uint64_t size() override { return store_.size(); }
  uint64_t host_bytes() override { return store_.host_bytes(); }
  [[nodiscard]] bool writable() const override { return true; }

 private:
  static bool covers(const Transfer& transfer, Pba place) {
    return byte_offset(place) - transfer.offset < transfer.bytes;
  }

  Block superblock_{};
  Store& store_;
};

}  // namespace logdisk

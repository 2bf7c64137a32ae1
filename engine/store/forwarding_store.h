// A store that passes the essential calls on to another, for one that changes a few of them.
#pragma once

#include <cstdint>
#include <span>

#include "engine/store/store.h"

namespace logdisk {

class ForwardingStore : public Store {
 public:
  explicit ForwardingStore(Store& store) : store_(store) {}

  void read(std::span<const Transfer> batch) override { store_.read(batch); }
  void write(std::span<const Transfer> batch, WriteMode mode) override { store_.write(batch, mode); }
  void sync() override { store_.sync(); }
  bool allocate(uint64_t offset, uint64_t bytes) override { return store_.allocate(offset, bytes); }
  void discard(uint64_t offset, uint64_t bytes) override { store_.discard(offset, bytes); }
  void grow(uint64_t bytes) override { store_.grow(bytes); }
  uint64_t size() override { return store_.size(); }
  uint64_t host_bytes() override { return store_.host_bytes(); }
  [[nodiscard]] bool writable() const override { return store_.writable(); }

 protected:
  [[nodiscard]] Store& inner() const { return store_; }

 private:
  Store& store_;
};

}  // namespace logdisk

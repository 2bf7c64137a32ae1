// A base in memory.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <map>
#include <span>
#include <string>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/store/base.h"

namespace logdisk {

class SimBase : public Base {
 public:
  explicit SimBase(DiskSize size) : size_(size) {}

  [[nodiscard]] BaseItem item() const { return {.size = size_}; }

  void read(Lba first, std::span<Block> into) override {
    verify();
    for (Block& block : into) {
      const auto found = blocks.find(first);
      found != blocks.end() ? void(std::ranges::copy(found->second, block.data())) : void(block = {});
      ++first;
    }
    blocks_read += into.size();
  }

  Lba skip_holes(Lba from, Lba end) override {
    verify();
    const auto next = blocks.lower_bound(from);
    return next != blocks.end() ? std::min(next->first, end) : end;
  }

  void verify() override {
    if (is_missing) throw Error(kBaseError, "the simulated base is missing");
  }

  void require_still_there() override { verify(); }

  [[nodiscard]] std::string source() const override { return "base"; }
  [[nodiscard]] std::string failure() const override { return {}; }

  std::map<Lba, std::vector<std::byte>> blocks;  // The others are holes.
  std::atomic<bool> is_missing = false;
  std::atomic<uint64_t> blocks_read = 0;

 private:
  DiskSize size_;
};

}  // namespace logdisk

#include "testing/sim_annex.h"

#include <algorithm>
#include <array>
#include <cstddef>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "engine/base/types.h"
#include "engine/log/record.h"
#include "engine/store/location.h"
#include "engine/store/log_device.h"
#include "engine/store/store.h"
#include "testing/seams.h"
#include "testing/sim_store.h"

namespace logdisk {

struct SimAnnex::Range {
  Blocks blocks;
  size_t count;
};

class SimAnnex::Memory : public SharedMemory {
 public:
  Memory(std::shared_ptr<Ranges> ranges, std::optional<size_t> most) : ranges_(std::move(ranges)), most_(most) {}

  Block* map(uint64_t first, size_t count) override {
    if (most_ && ranges_->size() >= *most_) return nullptr;
    Blocks blocks = make_blocks(count);
    // Clearing all of it would take much of the simulator's time, and only summaries are read before they are written.
    for (size_t i = 0; i < count; i += Record::kBlocks) blocks[i] = {};
    return ranges_->insert_or_assign(first, Range{std::move(blocks), count}).first->second.blocks.get();
  }

  bool read(uint64_t first, std::span<Block> blocks) override {
    const Block* found = find(first, blocks.size());
    if (found != nullptr) std::copy_n(found, blocks.size(), blocks.begin());
    return found != nullptr;
  }

  Block* find(uint64_t first, size_t count) {
    for (auto& [start, range] : *ranges_) {
      if (first >= start && first + count <= start + range.count) return &range.blocks[first - start];
    }
    return nullptr;
  }

 private:
  std::shared_ptr<Ranges> ranges_;
  std::optional<size_t> most_;
};

class SimAnnex::Device : public LogDevice {
 public:
  explicit Device(SimAnnex& annex) : annex_(annex), store_(annex.log_device) {}

  [[nodiscard]] uint64_t blocks() const override { return store_->size() / kBlockBytes; }
  void read(uint64_t first, std::span<Block> blocks) override { store_->read(batch_of(first, blocks)); }
  void write(uint64_t first, std::span<Block> blocks) override {
    before_change();
    store_->write(batch_of(first, blocks), WriteMode::kDurable);
  }
  void sync() override {
    before_change();
    store_->sync();
  }
  void require_spare(bool /*was_log*/) override {}
  void allocate(uint64_t /*bytes*/) override {}

 private:
  static std::array<Transfer, 1> batch_of(uint64_t first, std::span<Block> blocks) {
    return {{{first * kBlockBytes, blocks.front().data(), blocks.size_bytes()}}};
  }
  void before_change() const {
    const AllocationsMayFail ours(false);
    if (annex_.before_log_change) annex_.before_log_change();
  }

  SimAnnex& annex_;
  std::shared_ptr<SimStore> store_;
};

std::unique_ptr<LogDevice> SimAnnex::open_log_device(const std::string& path, Access access) {
  return log_device ? std::make_unique<Device>(*this) : Annex::open_log_device(path, access);
}

std::unique_ptr<LogDevice> SimAnnex::create_log_device(const std::string& /*path*/, uint64_t bytes) {
  log_device = std::make_shared<SimStore>(bytes);
  return std::make_unique<Device>(*this);
}

std::unique_ptr<SharedMemory> SimAnnex::create_memory(uint64_t id) {
  if (most_ranges == 0) return nullptr;
  const auto ranges = std::make_shared<Ranges>();
  memories_[id] = ranges;
  return std::make_unique<Memory>(ranges, most_ranges);
}

std::unique_ptr<SharedMemory> SimAnnex::open_memory(uint64_t id, uint32_t /*user*/) {
  return memories_.contains(id) ? std::make_unique<Memory>(memories_[id], 0) : nullptr;
}

void SimAnnex::remove_memory(uint64_t kept) {
  std::erase_if(memories_, [&](const auto& memory) { return memory.first != kept; });
}

Block& SimAnnex::block(uint64_t index) { return *Memory(memories_.begin()->second, 0).find(index, 1); }

}  // namespace logdisk

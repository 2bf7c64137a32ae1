#include "testing/sim_annex.h"

#include <algorithm>
#include <cstddef>
#include <span>
#include <utility>
#include <vector>

#include "engine/log/record.h"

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

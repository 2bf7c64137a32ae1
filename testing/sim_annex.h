// An Annex in this process, which outlasts the images that are opened on it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>

#include "engine/base/block.h"
#include "engine/store/annex.h"

namespace logdisk {

class SimAnnex : public Annex {
 public:
  [[nodiscard]] uint64_t store_id() const override { return store; }
  std::unique_ptr<SharedMemory> create_memory(uint64_t id) override;
  std::unique_ptr<SharedMemory> open_memory(uint64_t id, uint32_t user) override;
  void remove_memory(uint64_t kept) override;
  void witness(uint64_t token, uint32_t opening) override { witnesses_[token] = opening; }
  uint32_t witnessed(uint64_t token) override { return witnesses_.contains(token) ? witnesses_[token] : 0; }

  // As in a power cut.
  void lose_memory() { memories_.clear(); }
  [[nodiscard]] size_t memory_count() const { return memories_.size(); }
  // A block of the only memory, for a test to damage.
  Block& block(uint64_t index);

  uint64_t store = 1;
  // How many ranges each memory can map. With zero, there is no memory at all.
  std::optional<size_t> most_ranges;

 private:
  struct Range;
  using Ranges = std::map<uint64_t, Range>;
  class Memory;

  std::map<uint64_t, std::shared_ptr<Ranges>> memories_;
  std::map<uint64_t, uint32_t> witnesses_;
};

}  // namespace logdisk

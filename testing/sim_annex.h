// An Annex in this process, which outlasts the images that are opened on it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <utility>

#include "engine/base/block.h"
#include "engine/format/format.h"
#include "engine/store/annex.h"
#include "engine/store/base.h"
#include "engine/store/location.h"
#include "engine/store/log_device.h"
#include "testing/sim_base.h"
#include "testing/sim_store.h"

namespace logdisk {

class SimAnnex : public Annex {
 public:
  [[nodiscard]] uint64_t store_id() const override { return store; }
  std::unique_ptr<SharedMemory> create_memory(uint64_t id) override;
  std::unique_ptr<SharedMemory> open_memory(uint64_t id, uint32_t user) override;
  void remove_memory(uint64_t kept) override;
  void witness(uint64_t token, uint32_t opening) override { witnesses_[token] = opening; }
  uint32_t witnessed(uint64_t token) override { return witnesses_.contains(token) ? witnesses_[token] : 0; }
  // Every path leads to `log_device`.
  std::unique_ptr<LogDevice> open_log_device(const std::string& path, Access access) override;
  std::unique_ptr<LogDevice> create_log_device(const std::string& path, uint64_t bytes) override;
  std::shared_ptr<Base> find_base(const BaseItem& /*item*/, uint64_t /*image_id*/,
                                  const std::string& /*chosen*/) override {
    return base;
  }
  std::string recall(Memo memo, uint64_t image_id) override { return memos_[{memo, image_id}]; }
  void remember(Memo memo, uint64_t image_id, const std::string& text) override { memos_[{memo, image_id}] = text; }

  // As in a power cut.
  void lose_memory() { memories_.clear(); }
  [[nodiscard]] size_t memory_count() const { return memories_.size(); }
  // A block of the only memory, for a test to damage.
  Block& block(uint64_t index);

  uint64_t store = 1;
  // How many ranges each memory can map. With zero, there is no memory at all.
  std::optional<size_t> most_ranges;
  std::shared_ptr<SimStore> log_device;  // Null if it is missing.
  std::shared_ptr<SimBase> base;
  std::function<void()> before_log_change;

 private:
  struct Range;
  using Ranges = std::map<uint64_t, Range>;
  class Memory;
  class Device;

  std::map<uint64_t, std::shared_ptr<Ranges>> memories_;
  std::map<uint64_t, uint32_t> witnesses_;
  std::map<std::pair<Memo, uint64_t>, std::string> memos_;
};

}  // namespace logdisk

// What the simulated disk may hold: every state since the last one known to be durable.
//
// Data lives on a few islands: short ranges of blocks, each astride two map pages. A sector holds one number, repeated,
// except that its last word may be the sector's own CRC.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/tables/timelines.h"
#include "testing/sim_store.h"

namespace logdisk {

inline constexpr uint64_t kIslandBlocks = 32;
inline constexpr uint64_t kSectorsPerBlock = kBlockBytes / kSectorBytes;
inline constexpr uint64_t kIslandSectors = kIslandBlocks * kBlockBytes / kSectorBytes;

using Sectors = std::vector<uint32_t>;

struct VolumeState {
  Sectors sectors;
  std::map<std::string, Epoch> snapshots;
  std::string name;
  uint64_t quota_blocks = 0;
  friend bool operator==(const VolumeState&, const VolumeState&) = default;
};

using DiskState = std::map<VolumeId, VolumeState>;

// The disk offset of a sector, where only the islands' sectors are numbered; and the size of a disk of `islands`.
uint64_t offset_of_sector(uint64_t sector);
DiskSize size_for_islands(uint64_t islands);

// These stay within one island. Reading throws std::logic_error if a sector is not uniform.
void write_sectors(Engine& engine, VolumeId volume, uint64_t first, std::span<const uint32_t> values,
                   bool ending_in_crc);
std::vector<std::byte> bytes_of_sectors(std::span<const uint32_t> values, bool ending_in_crc);
// Logs one whole block with a CRC, as format version 1 did.
void write_old_block(Engine& engine, uint64_t first, std::span<const uint32_t> values);
Sectors read_sectors(Engine& engine, View view, uint64_t first, uint64_t count);
// The same, for `count` sectors that `read` puts into a buffer.
Sectors read_sectors(uint64_t count, const std::function<void(std::span<std::byte>)>& read);

Sectors read_view(Engine& engine, View view);
DiskState read_state(Engine& engine);

class Model {
 public:
  explicit Model(Sectors main_disk) : states_{{{kMainDisk, {std::move(main_disk)}}}} {}

  [[nodiscard]] const DiskState& now() const { return states_.back(); }
  // The index of now() among all the states that there have ever been.
  [[nodiscard]] uint64_t position() const { return first_ + states_.size() - 1; }

  // Adds the state that a request will lead to, before the request is made. retract() removes it after a refusal.
  DiskState& propose() { return states_.emplace_back(now()); }
  void retract() { states_.pop_back(); }
  void mark_durable(uint64_t position);
  // Like mark_durable(), but the earlier states may come back if the log device is lost.
  void mark_flushed(uint64_t position) { flushed_ = std::max(flushed_, position); }
  void require_flushed() { mark_durable(flushed_); }
  void mark_acknowledged() { acknowledged_ = position(); }
  // Rules out every state before the last acknowledged one.
  void require_acknowledged() { mark_durable(acknowledged_); }

  // Whether a crash may leave `state`. If so, the model forgets every other state.
  bool accept_recovered(const DiskState& state);

  // Whether each sector is as it was before or after the last request.
  [[nodiscard]] bool may_be_showing(VolumeId volume, const Sectors& sectors) const;

  // A point holds the last state of its epoch.
  void note_epochs(const Timelines& timelines);
  [[nodiscard]] const Sectors& at_point(View point) const { return by_epoch_.at(point); }
  void keep_only_points(const Timelines& timelines);

 private:
  std::deque<DiskState> states_;
  uint64_t first_ = 0;
  uint64_t flushed_ = 0;
  uint64_t acknowledged_ = 0;
  std::map<View, Sectors> by_epoch_;
};

}  // namespace logdisk

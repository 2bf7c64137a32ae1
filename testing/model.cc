#include "testing/model.h"

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <span>
#include <stdexcept>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/padded_text.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "engine/tables/block_map.h"
#include "engine/tables/timeline.h"
#include "engine/tables/timelines.h"
#include "testing/access.h"

namespace logdisk {
namespace {

using Sector = std::array<uint32_t, kSectorBytes / sizeof(uint32_t)>;

// A sector's CRC without CRC-32C's inversions. A sector that ends in it adds nothing to the CRC of its block, just as a
// sector of zeroes adds nothing.
uint32_t own_crc(const Sector& sector) {
  return ~crc32c(std::as_bytes(std::span(sector).first(sector.size() - 1)), UINT32_MAX);
}

std::vector<Sector> make_sectors(std::span<const uint32_t> values, bool ending_in_crc) {
  std::vector<Sector> data(values.size());
  for (size_t i = 0; i < values.size(); ++i) {
    data[i].fill(values[i]);
    if (ending_in_crc) data[i].back() = own_crc(data[i]);
  }
  return data;
}

}  // namespace

uint64_t offset_of_sector(uint64_t sector) {
  const uint64_t island_start = (sector / kIslandSectors + 1) * kMappingsPerPage - kIslandBlocks / 2;
  return island_start * kBlockBytes + sector % kIslandSectors * kSectorBytes;
}

DiskSize size_for_islands(uint64_t islands) {
  return DiskSize::of((islands * kMappingsPerPage + kIslandBlocks / 2) * kBlockBytes - islands % 2 * kSectorBytes);
}

void write_sectors(Engine& engine, VolumeId volume, uint64_t first, std::span<const uint32_t> values,
                   bool ending_in_crc) {
  engine.write(offset_of_sector(first), bytes_of_sectors(values, ending_in_crc), volume);
}

std::vector<std::byte> bytes_of_sectors(std::span<const uint32_t> values, bool ending_in_crc) {
  const std::vector<Sector> data = make_sectors(values, ending_in_crc);
  const std::span bytes = std::as_bytes(std::span(data));
  return {bytes.begin(), bytes.end()};
}

void write_old_block(Engine& engine, uint64_t first, std::span<const uint32_t> values) {
  const std::vector<std::byte> bytes = bytes_of_sectors(values, false);
  Entry entry = Entry::of_block(EntryKind::kWrite, {offset_of_sector(first) / kBlockBytes}, {}, {crc32c(bytes)});
  Lock lock(core_of(engine).mutex);
  while (!core_of(engine).admit(lock, {.log_blocks = 1, .new_blocks = 1, .new_versions = 1}, {&entry, 1})) continue;
  entry.flags = kUnindexed;
  core_of(engine).commit_loaded({&entry, 1}, std::array{bytes.data()});
}

Sectors read_sectors(Engine& engine, View view, uint64_t first, uint64_t count) {
  return read_sectors(count, [&](std::span<std::byte> buffer) { engine.read(view, offset_of_sector(first), buffer); });
}

Sectors read_sectors(uint64_t count, const std::function<void(std::span<std::byte>)>& read) {
  std::array<Sector, kIslandSectors> data;
  read(std::as_writable_bytes(std::span(data).first(count)));
  Sectors values(count);
  for (size_t i = 0; i < count; ++i) {
    values[i] = data[i][0];
    if (std::memcmp(data[i].data(), &data[i][1], kSectorBytes - 2 * sizeof(uint32_t)) != 0 ||
        (data[i].back() != values[i] && data[i].back() != own_crc(data[i]))) {
      throw std::logic_error("a sector is torn");
    }
  }
  return values;
}

Sectors read_view(Engine& engine, View view) {
  const DiskSize size = view.is_live() ? engine.volumes().size(view.volume) : engine.points().find(view)->disk_size;
  const uint64_t islands = size.blocks / kMappingsPerPage;
  if (size.bytes() != size_for_islands(islands).bytes()) throw std::logic_error("the disk's exact size is lost");
  Sectors all;
  for (uint64_t island = 0; island < islands; ++island) {
    const Sectors part = read_sectors(engine, view, island * kIslandSectors, kIslandSectors);
    all.insert(all.end(), part.begin(), part.end());
  }
  return all;
}

DiskState read_state(Engine& engine) {
  DiskState state;
  for (const VolumeId id : engine.volumes().all()) {
    const VolumeProfile& profile = engine.volumes().find(id)->profile;
    state[id] = {read_view(engine, id), {}, text_of(profile.name), profile.quota_blocks};
    for (const Point& point : engine.points().all(id)) {
      if (!point.name.empty()) state[id].snapshots[point.name] = point.epoch;
    }
  }
  return state;
}

void Model::mark_durable(uint64_t position) {
  for (; first_ < position; ++first_) states_.pop_front();
}

bool Model::accept_recovered(const DiskState& state) {
  if (std::ranges::find(states_, state) == states_.end()) return false;
  first_ = position();
  states_ = {state};
  return true;
}

bool Model::may_be_showing(VolumeId volume, const Sectors& sectors) const {
  const auto has = [&](const DiskState& state, size_t i) {
    return state.contains(volume) && i < state.at(volume).sectors.size() && state.at(volume).sectors[i] == sectors[i];
  };
  for (size_t i = 0; i < sectors.size(); ++i) {
    if (!has(now(), i) && !has(states_[excess(states_.size(), 2)], i)) return false;
  }
  return true;
}

void Model::note_epochs(const Timelines& timelines) {
  for (const auto& [id, volume] : now()) {
    if (const Timeline* timeline = timelines.find(id)) by_epoch_[{id, timeline->epoch}] = volume.sectors;
  }
}

void Model::keep_only_points(const Timelines& timelines) {
  std::erase_if(by_epoch_, [&](const auto& item) {
    const Timeline* timeline = timelines.find(item.first.volume);
    return timeline == nullptr || timeline->catalog.find(item.first.epoch) == nullptr;
  });
}

}  // namespace logdisk

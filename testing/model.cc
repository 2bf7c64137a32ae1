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
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/tables/block_map.h"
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

void write_sectors(Engine& engine, uint64_t first, std::span<const uint32_t> values, bool ending_in_crc) {
  const std::vector<Sector> data = make_sectors(values, ending_in_crc);
  engine.write(offset_of_sector(first), std::as_bytes(std::span(data)));
}

void write_old_block(Engine& engine, uint64_t first, std::span<const uint32_t> values) {
  const std::vector<Sector> data = make_sectors(values, false);
  const std::span bytes = std::as_bytes(std::span(data));
  Entry entry = Entry::of_block(EntryKind::kWrite, {offset_of_sector(first) / kBlockBytes}, {}, {crc32c(bytes)});
  Lock lock(core_of(engine).mutex);
  while (!core_of(engine).admit(lock, {.log_blocks = 1, .new_blocks = 1, .new_versions = 1}, {&entry, 1})) continue;
  entry.flags = kUnindexed;
  core_of(engine).commit_loaded({&entry, 1}, std::array{bytes.data()});
}

Sectors read_sectors(Engine& engine, Epoch view, uint64_t first, uint64_t count) {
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

Sectors read_view(Engine& engine, Epoch view) {
  const DiskSize size =
      view == kLive ? core_of(engine).geometry.disk_size() : core_of(engine).tables.catalog.find(view)->disk_size;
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
  DiskState state{read_view(engine, kLive)};
  for (const Point& point : core_of(engine).tables.catalog.points()) {
    if (!point.name.empty()) state.snapshots[point.name] = point.epoch;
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

bool Model::may_be_showing(const Sectors& sectors) const {
  const Sectors& before = states_[excess(states_.size(), 2)].sectors;
  for (size_t i = 0; i < sectors.size(); ++i) {
    if (sectors[i] != now().sectors.at(i) && (i >= before.size() || sectors[i] != before[i])) return false;
  }
  return true;
}

void Model::keep_only(const std::vector<Point>& points) {
  std::erase_if(by_epoch_,
                [&](const auto& item) { return std::ranges::find(points, item.first, &Point::epoch) == points.end(); });
}

}  // namespace logdisk

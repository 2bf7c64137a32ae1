// What a scan needs to gather scattered blocks in the cache.
#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/run_count.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/engine.h"
#include "engine/format/block_range.h"
#include "engine/format/format.h"
#include "engine/lookup.h"
#include "engine/tables/block_map.h"

namespace logdisk {
namespace {

// Blocks whose runs are at least this long on average are read as fast in the disk's order.
constexpr uint64_t kLongRunBlocks = 8;

}  // namespace

std::vector<Lba> Engine::scattered_blocks(View view, ByteRange range) {
  Core& core = *core_;
  const BlockRange blocks(range.offset, range.bytes);
  std::vector<std::pair<Pba, Lba>> found;
  for (Lba lba = blocks.first; lba < blocks.end();) {
    Lock lock(core.mutex);
    const size_t before = found.size();
    RunCount count;
    for (const Mapping& mapping : look_up(core, lock, view, {lba, std::min(kMappingsPerPage, blocks.end() - lba)})) {
      const Pba place = mapping.place();
      if (core.geometry.contains(place) && !core.tables.blocks.contains(place)) {
        count.add(place);
        found.emplace_back(place, lba);
      }
      ++lba;
    }
    if (count.runs() <= kMappingsPerPage / kLongRunBlocks) found.resize(before);
  }
  std::ranges::sort(found);
  std::vector<Lba> lbas(found.size());
  std::ranges::transform(found, lbas.begin(), &std::pair<Pba, Lba>::second);
  return lbas;
}

void Engine::uncache(View view, std::span<const Lba> lbas) {
  Core& core = *core_;
  for (size_t done = 0; done < lbas.size(); done += kMappingsPerPage) {
    Lock lock(core.mutex);
    const BlockList part(lbas.subspan(done, std::min(kMappingsPerPage, lbas.size() - done)));
    for (const Mapping& mapping : look_up(core, lock, view, part)) core.tables.blocks.forget(mapping.place());
  }
}

uint64_t Engine::block_cache_bytes() {
  const Lock lock(core_->mutex);
  core_->tables.evict();
  return core_->tables.blocks.capacity() * kBlockBytes;
}

}  // namespace logdisk

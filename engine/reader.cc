// The read path.
#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/block_reader.h"
#include "engine/core.h"
#include "engine/engine.h"
#include "engine/format/block_range.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/lookup.h"
#include "engine/store/base.h"
#include "engine/store/bridging.h"
#include "engine/store/scattered_read.h"
#include "engine/store/store.h"
#include "engine/tables/block_map.h"
#include "engine/tables/entries.h"
#include "engine/tables/recent_changes.h"
#include "engine/tables/tables.h"

namespace logdisk {
namespace {

// Clients' buffers are not aligned, so blocks go through memory that each thread keeps for its next read.
// Without a buffer, it only fills the cache. Returns whether it read the store.
bool read_pieces(Core& core, View view, uint64_t offset, uint64_t bytes, std::byte* buffer) {
  thread_local Blocks spare;
  Blocks memory = spare ? std::move(spare) : make_blocks(kMaxEntryBlocks);
  bool used_store = false;
  for_each_piece(offset, bytes, [&](uint64_t start, uint64_t length) {
    const BlockRange range(start, length);
    BlockReader reader(core, view, {range.first, range.count}, {memory.get(), range.count});
    if (buffer == nullptr) return reader.prefetch();
    reader.run(Caching::kKeep);
    used_store |= reader.uses_store();
    std::memcpy(buffer + (start - offset), memory[0].data() + start % kBlockBytes, length);
  });
  spare = std::move(memory);
  return used_store;
}

// Among the blocks from `first` that have these mappings, the first at which the base may have data.
Lba skip_holes_of_base(Core& core, Lock& lock, Lba first, std::span<const Mapping> mappings) REQUIRES(engine_lock) {
  if (std::ranges::find(mappings, kOriginPlace, &Mapping::place) == mappings.end()) return first;
  const std::shared_ptr<Base> base = require_base(core);
  const Unlocked unlocked(lock);
  return base->skip_holes(first, first + mappings.size());
}

}  // namespace

bool Engine::read(View view, uint64_t offset, std::span<std::byte> buffer) {
  return read_pieces(*core_, view, offset, buffer.size(), buffer.data());
}

Moment Engine::read_blocks(View view, Lba first, std::span<Block> blocks, Caching caching) {
  return BlockReader(*core_, view, {first, blocks.size()}, blocks).run(caching);
}

void Engine::read_listed(View view, std::span<const Lba> lbas, std::span<Block> blocks, Caching caching,
                         Bridging bridging) {
  BlockReader(*core_, view, BlockList(lbas), blocks).run(caching, bridging);
}

void Engine::require_readable(View view) {
  logdisk::require_readable(core_->store);
  const Lock lock(core_->mutex);
  require_view(*core_, view);
}

std::vector<Mapping> Engine::mappings(View view, Lba first, uint64_t count) {
  Lock lock(core_->mutex);
  return look_up(*core_, lock, view, {first, count});
}

bool Engine::is_current(View view, const BlockRange& range, Moment read) {
  const Lock lock(core_->mutex);
  require_view(*core_, view);
  // A point never changes.
  return !view.is_live() ||
         !core_->tables.changes.since(read, lba_in(view.volume, range.first), lba_in(view.volume, range.end())).any();
}

void Engine::prefetch(View view, uint64_t offset, uint64_t bytes) {
  read_pieces(*core_, view, offset, std::min(bytes, block_cache_bytes()), nullptr);
}

std::vector<Extent> Engine::extents(View view, uint64_t offset, uint64_t bytes, size_t most) {
  Core& core = *core_;
  std::vector<Extent> found;
  // Extends the result to `end`. Returns false if that needs more than `most` extents.
  const auto extend_to = [&](Lba end, bool has_data) {
    const uint64_t start = found.empty() ? offset : found.back().offset + found.back().bytes;
    if (found.empty() || found.back().has_data != has_data) {
      if (found.size() == most) return false;
      found.push_back({start, 0, has_data});
    }
    found.back().bytes += std::min(byte_offset(end), offset + bytes) - start;
    return true;
  };

  const BlockRange range(offset, bytes);
  for (Lba lba = range.first; lba < range.end() && bytes > 0;) {
    Lock lock(core.mutex);
    require_within(core, view.volume, offset, bytes);
    if (const Lba next = skip_unmapped(core, lock, view, lba, range.end()); next > lba) {
      if (!extend_to(lba = next, false)) return found;
      continue;
    }
    const std::vector<Mapping> mappings =
        look_up(core, lock, view, {lba, std::min(kMappingsPerPage, range.end() - lba)});
    const Lba base_data = skip_holes_of_base(core, lock, lba, mappings);
    for (const Mapping& mapping : mappings) {
      const bool has_data = mapping.place() == kOriginPlace ? lba >= base_data : static_cast<bool>(mapping.place());
      if (!extend_to(++lba, has_data)) return found;
    }
  }
  return found;
}

}  // namespace logdisk

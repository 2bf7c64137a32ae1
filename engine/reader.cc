// The read path.
#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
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
#include "engine/core.h"
#include "engine/engine.h"
#include "engine/format/block_range.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/lookup.h"
#include "engine/store/scattered_read.h"
#include "engine/store/store.h"
#include "engine/tables/block_map.h"
#include "engine/tables/recent_changes.h"
#include "engine/tables/tables.h"

namespace logdisk {
namespace {

// After this many races with the reuse of space, a read keeps the lock while it waits for the store.
constexpr int kOptimisticTries = 3;

// Reads consecutive blocks as they were at one instant.
class BlockReader {
 public:
  BlockReader(Core& core, Epoch view, Lba first, std::span<Block> blocks)
      : core_(core), view_(view), first_(first), blocks_(blocks) {}

  Moment run(Caching caching) {
    for (int tries = 1;; ++tries) {
      Lock lock(core_.mutex);
      plan(lock);
      if (wanted_.empty()) return planned_;
      const uint64_t reuses = core_.tables.segments.reuses();
      std::optional<size_t> bad;
      if (tries > kOptimisticTries) {
        bad = fetch();
      } else {
        lock.unlock();
        core_.background.interleave();
        bad = fetch();
        lock.lock();
        if (caching == Caching::kKeep) core_.tables.blocks.prepare(lock, wanted_.size());
        if (overtaken(reuses)) continue;
      }
      if (bad) throw bad_block(*bad);
      for (const size_t i : wanted_) {
        if (core_.tables.damage.remove({first_ + i, mappings_[i].place()})) core_.bells.checkpoint.ring();
        if (caching == Caching::kKeep) core_.tables.blocks.add(mappings_[i].place(), blocks_[i]);
      }
      return planned_;
    }
  }

 private:
  [[nodiscard]] bool is_right(size_t index) const {
    return data_matches(mappings_[index].checksum(), core_.image_id, first_ + index, blocks_[index].data());
  }

  void plan(Lock& lock) REQUIRES(engine_lock) {
    mappings_ = look_up(core_, lock, view_, first_, blocks_.size());
    planned_ = core_.tables.changes.now();
    wanted_.clear();
    for (size_t i = 0; i < mappings_.size(); ++i) {
      if (!copy_from_memory(i)) wanted_.push_back(i);
    }
  }

  bool copy_from_memory(size_t index) REQUIRES(engine_lock) {
    const Pba place = mappings_[index].place();
    if (!place) {
      blocks_[index].bytes.fill({});
      return true;
    }
    if (!core_.geometry.contains(place)) {
      problem_ = "its data is lost";
      throw bad_block(index);
    }
    if (const std::byte* staged = core_.log.staged(place)) {
      std::memcpy(blocks_[index].data(), staged, kBlockBytes);
      return true;
    }
    const Block* cached = core_.tables.blocks.find(place);
    if (cached == nullptr) return false;
    blocks_[index] = *cached;
    if (is_right(index)) return true;
    if (core_.counters.bad_copies++ == 0) {
      log(LogLevel::kWarning, "a cached block failed its checksum and is read again; test this machine's memory");
    }
    return false;
  }

  // Reads and verifies the wanted_ blocks. Returns the index of the first that is unreadable or corrupt.
  std::optional<size_t> fetch() {
    std::vector<Destination> blocks;
    blocks.reserve(wanted_.size());
    for (const size_t i : wanted_) blocks.emplace_back(mappings_[i].place(), &blocks_[i]);
    // Read across gaps of one block, which is usually a record's summary.
    const bool fetched = read_scattered(core_.store, std::move(blocks), 1);
    for (const size_t i : wanted_) {
      if (!(fetched && is_right(i)) && !fetch_alone(i)) return i;
    }
    return std::nullopt;
  }

  bool fetch_alone(size_t index) {
    try {
      core_.store.read_block(mappings_[index].place(), blocks_[index]);
    } catch (const Error& error) {
      require_readable(core_.store);
      problem_ = error.what();
      return false;
    }
    return is_right(index);
  }

  // Returns true if the read must start over, because a block changed and its place may have been given to other data.
  // Even a matching checksum proves too little then. Otherwise drops changed blocks from wanted_, so none is cached.
  bool overtaken(uint64_t reuses) REQUIRES(engine_lock) {
    const RecentChanges::Found changes = core_.tables.changes.since(planned_, first_, first_ + blocks_.size());
    if (!changes.any()) return false;
    const auto changed = [&](size_t i) { return changes.contains(first_ + i); };
    const auto reused = [&](size_t i) REQUIRES(engine_lock) {
      return core_.tables.segments.reused_since(reuses, mappings_[i].place());
    };
    if (std::ranges::any_of(wanted_, [&](size_t i) REQUIRES(engine_lock) { return changed(i) && reused(i); }))
      return true;
    std::erase_if(wanted_, changed);
    return false;
  }

  Error bad_block(size_t index) REQUIRES(engine_lock) {
    ++core_.counters.bad_blocks;
    core_.note_damage(first_ + index, mappings_[index].place());
    return {EIO, "the block at disk offset {} is damaged ({}); rewrite it, and run `logdisk check` to find others",
            byte_offset(first_ + index), problem_.empty() ? "it fails its checksum" : problem_};
  }

  Core& core_;
  Epoch view_;
  Lba first_;
  std::span<Block> blocks_;
  std::vector<Mapping> mappings_;
  Moment planned_;
  std::vector<size_t> wanted_;  // The blocks that must come from the store.
  std::string problem_;
};

// Clients' buffers are not aligned, so blocks go through memory that each thread keeps for its next read.
template <class Consumer>
void read_pieces(Core& core, Epoch view, uint64_t offset, uint64_t bytes, Consumer consume) {
  thread_local Blocks spare;
  Blocks memory = spare ? std::move(spare) : make_blocks(kMaxEntryBlocks);
  for_each_piece(offset, bytes, [&](uint64_t start, uint64_t length) {
    const BlockRange range(start, length);
    const std::span blocks(memory.get(), range.count);
    BlockReader(core, view, range.first, blocks).run(Caching::kKeep);
    consume(start, std::as_bytes(blocks).subspan(start % kBlockBytes, length));
  });
  spare = std::move(memory);
}

}  // namespace

void Engine::read(Epoch view, uint64_t offset, std::span<std::byte> buffer) {
  read_pieces(*core_, view, offset, buffer.size(), [&](uint64_t start, std::span<const std::byte> piece) {
    std::memcpy(&buffer[start - offset], piece.data(), piece.size());
  });
}

Moment Engine::read_blocks(Epoch view, Lba first, std::span<Block> blocks, Caching caching) {
  return BlockReader(*core_, view, first, blocks).run(caching);
}

void Engine::require_readable(Epoch view) {
  logdisk::require_readable(core_->store);
  const Lock lock(core_->mutex);
  require_view(*core_, view);
}

std::vector<Mapping> Engine::mappings(Epoch view, Lba first, uint64_t count) {
  Lock lock(core_->mutex);
  return look_up(*core_, lock, view, first, count);
}

bool Engine::is_current(Epoch view, const BlockRange& range, Moment read) {
  const Lock lock(core_->mutex);
  require_view(*core_, view);
  // A point never changes.
  return view != kLive || !core_->tables.changes.since(read, range.first, range.end()).any();
}

void Engine::prefetch(Epoch view, uint64_t offset, uint64_t bytes) {
  Core& core = *core_;
  Lock lock(core.mutex);
  core.tables.evict();
  bytes = std::min(bytes, core.tables.blocks.capacity() * kBlockBytes);
  lock.unlock();
  read_pieces(core, view, offset, bytes, [](uint64_t /*start*/, std::span<const std::byte> /*piece*/) {});
}

std::vector<Extent> Engine::extents(Epoch view, uint64_t offset, uint64_t bytes, size_t most) {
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
    require_within(core, offset, bytes);
    if (const Lba next = skip_unmapped(core, lock, view, lba, range.end()); next > lba) {
      if (!extend_to(lba = next, false)) return found;
      continue;
    }
    for (const Mapping& mapping : look_up(core, lock, view, lba, std::min(kMappingsPerPage, range.end() - lba))) {
      if (!extend_to(++lba, static_cast<bool>(mapping.place()))) return found;
    }
  }
  return found;
}

}  // namespace logdisk

#include "engine/reader.h"

#include <cstring>

#include "engine/error.h"
#include "engine/logging.h"

namespace logdisk {
namespace {

// After this many races with the reuse of space, a read keeps the lock while it waits for the store.
constexpr int kOptimisticTries = 3;

// Reads consecutive blocks as they were at one instant.
class BlockReader {
 public:
  BlockReader(Engine& engine, Epoch view, Lba first, std::span<std::byte> buffer, ReadMode mode)
      : engine_(engine), view_(view), first_(first), buffer_(buffer), mode_(mode) {}

  std::vector<Mapping> run() {
    for (int tries = 1;; ++tries) {
      Lock lock(engine_.mutex);
      plan(lock);
      if (wanted_.empty()) return std::move(mappings_);
      const uint64_t reuses = engine_.tables.segments.reuses();
      if (tries <= kOptimisticTries) {
        lock.unlock();
        engine_.background.interleave();
      }
      const std::optional<size_t> bad = fetch();
      // Even matching checksums prove too little if the space may have been given to other data.
      if (engine_.tables.segments.reuses() != reuses && !lock.owns_lock() && moved(lock)) continue;
      if (bad) throw bad_block(*bad);
      return std::move(mappings_);
    }
  }

 private:
  std::byte* memory(size_t index) { return buffer_.data() + index * kBlockBytes; }

  void plan(Lock& lock) {
    mappings_ = look_up(engine_, lock, view_, first_, buffer_.size() / kBlockBytes);
    wanted_.clear();
    for (size_t i = 0; i < mappings_.size(); ++i) {
      const Pba place = mappings_[i].place();
      if (!place) {
        std::memset(memory(i), 0, kBlockBytes);
      } else if (!engine_.geometry.contains(place)) {
        problem_ = "its data is lost";
        throw bad_block(i);
      } else if (const std::byte* staged = engine_.log.staged(place)) {
        std::memcpy(memory(i), staged, kBlockBytes);
      } else {
        wanted_.push_back(i);
      }
    }
  }

  // Returns the first block that is wrong.
  std::optional<size_t> fetch() {
    Block skipped;
    std::vector<Transfer> batch;
    for (const size_t i : wanted_) {
      const Pba place = mappings_[i].place();
      // Reading across a summary is cheaper than a second I/O.
      if (!batch.empty() && batch.back().offset + batch.back().bytes == byte_offset(place - 1)) {
        add_block(batch, place - 1, skipped.data());
      }
      add_block(batch, place, memory(i));
    }
    bool fetched = true;
    try {
      engine_.store.read(batch, mode_);
    } catch (const Error&) {
      fetched = false;  // The bad sector may be a neighbour's.
    }
    for (const size_t i : wanted_) {
      if (!(fetched && block_checksum(memory(i)) == mappings_[i].checksum) && !fetch_directly(i)) return i;
    }
    return std::nullopt;
  }

  bool fetch_directly(size_t index) {
    Block block;
    try {
      engine_.store.read_block(mappings_[index].place(), block);
    } catch (const Error& error) {
      problem_ = error.what();
      return false;
    }
    std::memcpy(memory(index), block.data(), kBlockBytes);
    return block_checksum(block.data()) == mappings_[index].checksum;
  }

  bool moved(Lock& lock) {
    lock.lock();
    const std::vector<Mapping> now = look_up(engine_, lock, view_, first_, mappings_.size());
    return !std::ranges::all_of(wanted_, [&](size_t i) { return now[i].same_block(mappings_[i]); });
  }

  Error bad_block(size_t index) {
    ++engine_.counters.bad_blocks;
    return {EIO, "the block at disk offset {} is damaged ({}); rewrite it, and run `logdisk check` to find others",
            byte_offset(first_ + index), problem_.empty() ? "it fails its checksum" : problem_};
  }

  Engine& engine_;
  Epoch view_;
  Lba first_;
  std::span<std::byte> buffer_;
  ReadMode mode_;
  std::vector<Mapping> mappings_;
  std::vector<size_t> wanted_;  // The blocks that must come from the store.
  std::string problem_;
};

}  // namespace

void require_view(Engine& engine, Epoch view) {
  if (view != kLive && engine.tables.catalog.find(view) == nullptr) {
    throw Error(EIO, "the recovery point was dropped to make room; name a point to keep it");
  }
}

void require_within(const Geometry& geometry, uint64_t offset, uint64_t bytes) {
  if (offset > geometry.disk_bytes() || bytes > geometry.disk_bytes() - offset) {
    throw Error(EINVAL, "{} bytes at offset {} lie beyond the disk's {} bytes", bytes, offset, geometry.disk_bytes());
  }
}

std::vector<Mapping> look_up(Engine& engine, Lock& lock, Epoch view, Lba first, uint64_t count) {
  require_within(engine.geometry, byte_offset(first), count * kBlockBytes);
  engine.tables.map.prefetch(lock, first, count);
  require_view(engine, view);
  std::vector<Mapping> mappings(count);
  for (uint64_t i = 0; i < count; ++i) mappings[i] = engine.tables.resolve(view, first + i);
  engine.tables.pages.trim();
  return mappings;
}

void read(Engine& engine, Epoch view, uint64_t offset, std::span<std::byte> buffer) {
  for_each_piece(offset, buffer.size(), [&](uint64_t start, uint64_t bytes) {
    const BlockRange range(start, bytes);
    const std::span piece = buffer.subspan(start - offset, bytes);
    if (range.count * kBlockBytes == bytes) {
      read_blocks(engine, view, range.first, piece);
      return;
    }
    std::vector<std::byte> whole(range.count * kBlockBytes);
    read_blocks(engine, view, range.first, whole);
    std::memcpy(piece.data(), &whole[start % kBlockBytes], bytes);
  });
}

std::vector<Mapping> read_blocks(Engine& engine, Epoch view, Lba first, std::span<std::byte> buffer, ReadMode mode) {
  return BlockReader(engine, view, first, buffer, mode).run();
}

void prefetch(Engine& engine, Epoch view, uint64_t offset, uint64_t bytes) {
  for_each_piece(offset, bytes, [&](uint64_t start, uint64_t length) {
    const BlockRange range(start, length);
    Lock lock(engine.mutex);
    const std::vector<Mapping> mappings = look_up(engine, lock, view, range.first, range.count);
    lock.unlock();
    for (size_t i = 0; i < mappings.size();) {
      const Pba first = mappings[i].place();
      Pba last = first;
      while (++i < mappings.size() && mappings[i].place() > last && mappings[i].place() <= last + 2)
        last = mappings[i].place();
      if (first) engine.store.prefetch(byte_offset(first), byte_offset(last + 1) - byte_offset(first));
    }
  });
}

std::vector<Extent> extents(Engine& engine, Epoch view, uint64_t offset, uint64_t bytes, size_t most) {
  std::vector<Extent> found;
  // Returns false if there is no room for it.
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
    Lock lock(engine.mutex);
    require_within(engine.geometry, offset, bytes);
    require_view(engine, view);
    if (const Lba next = engine.tables.skip_unmapped(view, lba, range.end()); next > lba) {
      if (!extend_to(lba = next, false)) return found;
      continue;
    }
    for (const Mapping& mapping : look_up(engine, lock, view, lba, std::min(kMappingsPerPage, range.end() - lba))) {
      if (!extend_to(++lba, static_cast<bool>(mapping.place()))) return found;
    }
  }
  return found;
}

}  // namespace logdisk

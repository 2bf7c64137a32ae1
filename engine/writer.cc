// The write path.
#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <optional>
#include <span>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/sizes.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/demand.h"
#include "engine/engine.h"
#include "engine/format/block_range.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/lookup.h"
#include "engine/tables/block_map.h"
#include "engine/tables/entries.h"
#include "engine/tables/tables.h"

namespace logdisk {
namespace {

// One request of at most kAtomicBytes. `data` is null for zeroes.
class Change {
 public:
  Change(Engine& engine, Core& core, VolumeId volume, uint64_t offset, uint64_t bytes, const std::byte* data)
      : engine_(engine),
        core_(core),
        volume_(volume),
        offset_(offset),
        bytes_(bytes),
        data_(data),
        range_(offset, bytes) {}

  void run() {
    // An optimistic read-modify-write: if a partial block changed since it was read, the request is prepared again.
    do {
      prepare();
    } while (!try_commit());
  }

 private:
  // A block that the request covers in part.
  struct Edge {
    Lba lba;
    Moment read;
    Blocks merged = make_blocks(1);
  };

  // What becomes of the blocks that the request replaces.
  struct Effect {
    uint64_t dying = 0;
    uint64_t kept = 0;
    uint64_t hidden = 0;      // An origin's.
    bool needs_slot = false;  // Whether the map may need new pages.
  };

  // Does the reading and checksumming, without the lock.
  void prepare() {
    edges_.clear();
    entries_.clear();
    blocks_.clear();
    for (Lba lba = range_.first; lba < range_.end(); ++lba) {
      const std::byte* block = contents_of(lba);
      if (block != nullptr && !is_zero_block(block)) {
        entries_.push_back(
            Entry::of_block(EntryKind::kWrite, lba_in(volume_, lba), {}, data_checksum(core_.image_id, lba, block)));
        blocks_.push_back(block);
      } else if (!entries_.empty() && entries_.back().kind == EntryKind::kZero) {
        ++entries_.back().operand;
      } else {
        entries_.push_back({.kind = EntryKind::kZero, .lba = lba_in(volume_, lba), .operand = 1});
      }
    }
  }

  const std::byte* contents_of(Lba lba) {
    const uint64_t start = std::max(offset_, byte_offset(lba));
    const uint64_t bytes = std::min(offset_ + bytes_, byte_offset(lba + 1)) - start;
    const std::byte* source = data_ != nullptr ? data_ + (start - offset_) : nullptr;
    if (bytes == kBlockBytes) return source;

    Edge& edge = edges_.emplace_back(Edge{lba_in(volume_, lba)});
    edge.read = engine_.read_blocks(volume_, lba, {edge.merged.get(), 1}, Caching::kKeep);
    std::byte* part = edge.merged[0].data() + start % kBlockBytes;
    source != nullptr ? std::memcpy(part, source, bytes) : std::memset(part, 0, bytes);
    return edge.merged[0].data();
  }

  bool try_commit() {
    Lock lock(core_.mutex);
    std::optional<Demand> demand;
    do {
      core_.tables.pages.load(lock, [&]() REQUIRES(engine_lock) { demand = weigh(); });
    } while (demand && !core_.admit(lock, *demand, entries_));

    for (const Edge& edge : edges_) {
      if (core_.tables.changes.since(edge.read, edge.lba, edge.lba + 1).any()) return false;
    }
    core_.log.throw_if_failed();
    if (demand) core_.commit_loaded(entries_, blocks_);
    if (data_ != nullptr) {
      core_.counters.client_written += bytes_;
      core_.tables.timelines.at(volume_).client_bytes += bytes_;
    }
    core_.tables.evict();
    return true;
  }

  // The room that the request needs, or nothing if it would change nothing.
  std::optional<Demand> weigh() REQUIRES(engine_lock) {
    require_within(core_, volume_, offset_, bytes_);
    Effect effect;
    for (const Entry& entry : entries_) {
      for (Lba lba = entry.lba; lba < entry.lba + blocks_covered(entry); ++lba)
        add_effect(lba, entry.kind == EntryKind::kWrite, effect);
    }
    if (blocks_.empty() && effect.dying + effect.kept + effect.hidden == 0) return std::nullopt;
    return Demand{.log_blocks = blocks_.size(),
                  .new_blocks = excess(blocks_.size(), effect.dying),
                  .new_versions = effect.kept,
                  .new_pages = effect.needs_slot ? BlockMap::most_growth_of_run(range_.count) : 0,
                  .volume = volume_};
  }

  void add_effect(Lba lba, bool with_data, Effect& effect) REQUIRES(engine_lock) {
    Tables& tables = core_.tables;
    const Mapping old = tables.map.get(lba);
    if (is_own(old.place())) {
      ++(tables.dies_if_replaced(lba, old) ? effect.dying : effect.kept);
      return;
    }
    if (!with_data && !(old.place() && tables.resolve(volume_, block_of(lba)).place())) return;
    // Only by hiding its base can the main disk gain map pages without data, which the capacity would limit.
    effect.needs_slot = effect.needs_slot || (volume_ == kMainDisk ? !with_data : !tables.map.has_slot(lba));
    if (!old.place()) return;
    ++effect.hidden;
    effect.kept += tables.timelines.of(lba).pins(old.birth) ? 1 : 0;
  }

  Engine& engine_;
  Core& core_;
  const VolumeId volume_;
  const uint64_t offset_;
  const uint64_t bytes_;
  const std::byte* const data_;
  const BlockRange range_;
  std::vector<Edge> edges_;
  std::vector<Entry> entries_;
  std::vector<const std::byte*> blocks_;
};

}  // namespace

void Engine::write(uint64_t offset, std::span<const std::byte> data, VolumeId volume) {
  Core& core = *core_;
  if (data.size() > kAtomicBytes) {
    const Lock lock(core.mutex);
    require_within(core, volume, offset, data.size());
  }
  for_each_piece(offset, data.size(), [&](uint64_t start, uint64_t bytes) {
    Change(*this, core, volume, start, bytes, &data[start - offset]).run();
  });
}

void Engine::zero(uint64_t offset, uint64_t bytes, VolumeId volume) {
  Core& core = *core_;
  const uint64_t end = offset + bytes;
  const BlockRange range(offset, bytes);
  do {
    Lock lock(core.mutex);
    require_within(core, volume, offset, end - offset);
    core.log.throw_if_failed();
    offset = std::max(offset, byte_offset(skip_unmapped(core, lock, volume, {offset / kBlockBytes}, range.end())));
    lock.unlock();
    if (offset >= end) return;
    const uint64_t piece = first_piece(offset, end - offset);
    Change(*this, core, volume, offset, piece, nullptr).run();
    offset += piece;
  } while (offset < end);
}

}  // namespace logdisk

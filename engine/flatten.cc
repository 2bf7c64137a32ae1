// Copies the base into the store.
#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/engine.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/lookup.h"
#include "engine/store/base.h"

namespace logdisk {
namespace {

// A hole in the base is passed in steps too, since asking for its end takes time.
constexpr uint64_t kLongestSkipBlocks = kGiB / kBlockBytes;

// Blocks of the base, ready to be logged. Those that are all zeroes are left out, since they need no mapping.
struct BasePiece {
  BasePiece(Base& base, std::span<const Lba> wanted, uint64_t image_id) {
    if (wanted.empty()) return;
    first = wanted.front();
    memory = make_passing_blocks(wanted.back() + 1 - first);
    try {
      base.read_in_bulk(first, {memory.get(), wanted.back() + 1 - first});
    } catch (const Error&) {
      // A bad block that nothing shows any more must not stop the rest.
      if (wanted.size() == wanted.back() + 1 - first) throw;
      for (const Lba lba : wanted) base.read(lba, {&memory[lba - first], 1});
    }
    for (const Lba lba : wanted) {
      const std::byte* block = memory[lba - first].data();
      if (is_zero_block(block)) continue;
      blocks.emplace_back(Entry::of_block(EntryKind::kWrite, lba, {}, data_checksum(image_id, lba, block)), block);
      blocks.back().first.flags = kFromBase;
    }
  }

  Lba first;
  Blocks memory;
  std::vector<std::pair<Entry, const std::byte*>> blocks;
};

// The blocks for which some view shows the base. A block that has left them never returns.
std::vector<Lba> wanted_blocks(Core& core, Lba first, Lba end) EXCLUDES(engine_lock) {
  std::vector<Lba> wanted;
  Lock lock(core.mutex);
  core.tables.pages.load(lock, [&]() REQUIRES(engine_lock) {
    wanted.clear();
    for (Lba lba = first; lba < end; ++lba) {
      if (core.tables.ever_shows_origin(lba)) wanted.push_back(lba);
    }
  });
  return wanted;
}

}  // namespace

bool Engine::flatten_some() {
  Core& core = *core_;
  Lock lock(core.mutex);
  const BaseItem& item = core.tables.timelines.base;
  const Lba from = item.flattened;
  const Lba limit{item.size.blocks};
  if (!item.shows(from)) return false;
  const std::shared_ptr<Base> base = require_base(core);
  const uint64_t most_blocks = core.geometry.longest_write_blocks();
  lock.unlock();

  const Lba first = base->skip_holes(from, std::min(limit, from + kLongestSkipBlocks));
  const Lba end = std::min(limit, first + most_blocks);
  const BasePiece piece(*base, wanted_blocks(core, first, end), core.image_id);
  // This is the last chance to notice that the copy is a mix of two bases.
  if (end == limit) base->verify();
  core.background.interleave();

  std::vector<Entry> entries;
  std::vector<const std::byte*> data;
  const auto choose = [&]() REQUIRES(engine_lock) {
    entries.clear();
    data.clear();
    for (const auto& [entry, block] : piece.blocks) {
      if (!core.tables.ever_shows_origin(entry.lba)) continue;
      entries.push_back(entry);
      data.push_back(block);
    }
    entries.push_back({.kind = EntryKind::kFlattened, .lba = end});
  };
  lock.lock();
  do {
    core.tables.pages.load(lock, choose);
    // Another caller has copied this piece meanwhile.
    if (item.flattened != from || !item.shows(from)) return true;
  } while (!core.admit(lock, {.log_blocks = data.size(), .new_blocks = data.size()}, entries));
  core.commit_loaded(entries, data);
  if (end == limit) core.base.reset();
  return true;
}

}  // namespace logdisk

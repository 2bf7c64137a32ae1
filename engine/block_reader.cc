#include "engine/block_reader.h"

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <optional>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/healing.h"
#include "engine/store/scattered_read.h"
#include "engine/store/store.h"
#include "engine/tables/recent_changes.h"

namespace logdisk {
namespace {

// After this many races with the reuse of space, a read keeps the lock while it waits for the store.
constexpr int kOptimisticTries = 3;

}  // namespace

Moment BlockReader::run(Caching caching, Bridging bridging) {
  const Moment planned = read_store(caching, bridging);
  if (base_) read_base();
  return planned;
}

// The base never changes, so no race matters here.
void BlockReader::read_base() {
  const auto is_in_base = [this](size_t i) { return mappings_[i].place() == kOriginPlace; };
  for (size_t first = 0, end = 1; first < mappings_.size(); first = end++) {
    if (!is_in_base(first)) continue;
    while (end < mappings_.size() && is_in_base(end) && lbas_[end] == lbas_[end - 1] + 1) ++end;
    base_->read(lbas_[first], blocks_.subspan(first, end - first));
  }
}

Moment BlockReader::read_store(Caching caching, Bridging bridging) {
  for (int tries = 1;; ++tries) {
    Lock lock(core_.mutex);
    plan(look_up(core_, lock, view_, lbas_));
    if (wanted_.empty()) return planned_;
    const uint64_t reuses = core_.tables.segments.reuses();
    std::vector<size_t> bad;
    if (tries > kOptimisticTries) {
      bad = fetch(bridging);
    } else {
      lock.unlock();
      core_.background.interleave();
      bad = fetch(bridging);
      lock.lock();
      if (caching == Caching::kKeep) core_.tables.blocks.prepare(lock, wanted_.size());
      if (overtaken(reuses)) continue;
    }
    if (!heal_all(lock, bad)) continue;
    note_fetched(caching);
    return planned_;
  }
}

bool BlockReader::try_to_plan() {
  std::optional<std::vector<Mapping>> mappings = look_up_if_loaded(core_, view_, lbas_);
  if (mappings) plan(std::move(*mappings));
  if (base_) throw Error(ENOTSUP, "the base cannot be read early");
  return mappings.has_value();
}

std::vector<Transfer> BlockReader::transfers() const {
  std::vector<Transfer> batch;
  for (const size_t i : wanted_) add_block(batch, mappings_[i].place(), blocks_[i].data());
  return batch;
}

bool BlockReader::accept() {
  if (!std::ranges::all_of(wanted_, [this](size_t i) { return is_right(i); })) return false;
  Lock lock(core_.mutex);
  core_.tables.blocks.prepare(lock, wanted_.size());
  require_view(core_, view_);
  if (changes().any()) return false;
  note_fetched(Caching::kKeep);
  core_.counters.early_reads += uses_store() ? 1 : 0;
  return true;
}

bool BlockReader::is_right(size_t index) const {
  return data_matches(mappings_[index].checksum(), core_.image_id, lbas_[index], blocks_[index].data());
}

void BlockReader::plan(std::vector<Mapping> mappings) {
  mappings_ = std::move(mappings);
  planned_ = core_.tables.changes.now();
  wanted_.clear();
  for (size_t i = 0; i < mappings_.size(); ++i) {
    if (!copy_from_memory(i)) wanted_.push_back(i);
  }
}

bool BlockReader::copy_from_memory(size_t index) {
  const Pba place = mappings_[index].place();
  if (!place) {
    blocks_[index].bytes.fill({});
    return true;
  }
  if (place == kOriginPlace) {
    if (!base_) base_ = require_base(core_);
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

// Reads and verifies the wanted_ blocks. Returns those that are unreadable or corrupt or, if none can be healed, the
// first.
std::vector<size_t> BlockReader::fetch(Bridging bridging) {
  std::vector<Destination> blocks;
  blocks.reserve(wanted_.size());
  for (const size_t i : wanted_) blocks.emplace_back(mappings_[i].place(), &blocks_[i]);
  const bool fetched = read_scattered(core_.store, std::move(blocks), bridging);
  std::vector<size_t> bad;
  for (const size_t i : wanted_) {
    if (!(fetched && is_right(i)) && !fetch_alone(i)) bad.push_back(i);
    if (!bad.empty() && core_.healer == nullptr) break;
  }
  return bad;
}

bool BlockReader::fetch_alone(size_t index) {
  try {
    core_.store.read_block(mappings_[index].place(), blocks_[index]);
  } catch (const Error& error) {
    require_readable(core_.store);
    problem_ = error.what();
    return false;
  }
  return is_right(index);
}

RecentChanges::Found BlockReader::changes() const {
  const auto [first, end] = lbas_.bounds();
  return core_.tables.changes.since(planned_, lba_in(view_.volume, first), lba_in(view_.volume, end));
}

// Returns true if the read must start over, because a block changed and its place may have been given to other data.
// Even a matching checksum proves too little then. Otherwise drops changed blocks from wanted_, so none is cached.
bool BlockReader::overtaken(uint64_t reuses) {
  const RecentChanges::Found found = changes();
  if (!found.any()) return false;
  const auto changed = [&](size_t i) { return found.contains(lba_at(i)); };
  const auto reused = [&](size_t i) REQUIRES(engine_lock) {
    return core_.tables.segments.reused_since(reuses, mappings_[i].place());
  };
  if (std::ranges::any_of(wanted_, [&](size_t i) REQUIRES(engine_lock) { return changed(i) && reused(i); }))
    return true;
  std::erase_if(wanted_, changed);
  return false;
}

void BlockReader::note_fetched(Caching caching) {
  for (const size_t i : wanted_) {
    if (core_.tables.damage.remove({lbas_[i], mappings_[i].place()})) core_.bells.checkpoint.ring();
    if (caching == Caching::kKeep) core_.tables.blocks.add(mappings_[i].place(), blocks_[i]);
  }
}

// Returns false if the read must start over.
bool BlockReader::heal_all(Lock& lock, std::span<const size_t> bad) {
  for (const size_t i : bad) {
    const Healing outcome = heal(core_, lock, view_, lbas_[i], mappings_[i], blocks_[i]);
    if (outcome == Healing::kOvertaken) return false;
    if (outcome == Healing::kNoCopy) throw bad_block(i);
  }
  // The lock was released, so the places may hold other blocks by now, and nothing may be cached.
  if (!bad.empty()) wanted_.clear();
  return true;
}

Error BlockReader::bad_block(size_t index) {
  ++core_.counters.bad_blocks;
  core_.note_damage(lba_at(index), mappings_[index].place());
  return {EIO, "the block at {} is damaged ({}); rewrite it, and run `logdisk check` to find others",
          core_.tables.timelines.describe(lba_at(index)), problem_.empty() ? "it fails its checksum" : problem_};
}

}  // namespace logdisk

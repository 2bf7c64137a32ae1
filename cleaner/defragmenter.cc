#include "cleaner/defragmenter.h"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <utility>
#include <vector>

#include "engine/base/at_exit.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/run_count.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/format/volume_format.h"
#include "engine/tables/timeline.h"
#include "engine/tables/timelines.h"

namespace logdisk {
namespace {

constexpr size_t kMaxNotedWindows = 4096;
// Defragmenting may rewrite a quarter as many blocks as clients write. Unused budget accumulates, up to a limit.
constexpr uint64_t kBudgetShare = 4;
constexpr uint64_t kMaxBudgetBlocks = kGiB / kBlockBytes;
// In a store that is fuller than this, each rewritten block makes the cleaner copy too many others for a busy time.
constexpr uint64_t kUsedPerSpareBlock = 8;
constexpr Duration kLongestWait = std::chrono::seconds(1);

}  // namespace

Defragmenter::Defragmenter(Engine& engine, Cleaner& cleaner)
    : engine_(engine),
      cleaner_(cleaner),
      budget_blocks_(engine_.tables().totals.live_blocks / kBudgetShare),
      earned_until_(engine_.tables().totals.clock) {}

void Defragmenter::note_scan(Lba lba) {
  if (scanned_.size() < kMaxNotedWindows) scanned_.insert(lba - lba.value % kWindowBlocks);
  engine_.cleaner_bell().nudge();
}

void Defragmenter::write_back(Lock& lock, Lba lba) {
  const Duration patience = urgent_deadline_ - engine_.clock().elapsed();
  urgent_done_.wait_for(lock, patience, [this]() REQUIRES(engine_lock) { return !urgent_; });
  const bool crowded = engine_.room().spare_blocks() < engine_.tables().segments.used_blocks() / kUsedPerSpareBlock;
  if (urgent_ || crowded || !has_budget()) return note_scan(lba);
  urgent_ = lba - lba.value % kWindowBlocks;
  urgent_deadline_ = engine_.clock().elapsed() + kLongestWait;
  engine_.cleaner_bell().ring();
}

bool Defragmenter::step_urgently(Lock& lock) {
  if (!urgent_) return false;
  const AtExit done([this]() REQUIRES(engine_lock) {
    urgent_.reset();
    urgent_done_.notify_all();
  });
  reorder_on_budget(lock, *urgent_);
  return true;
}

bool Defragmenter::step(Lock& lock) {
  if (!has_budget()) scanned_.clear();
  if (scanned_.empty()) return false;
  reorder_on_budget(lock, scanned_.extract(scanned_.begin()).value());
  return true;
}

void Defragmenter::reorder_on_budget(Lock& lock, Lba first) {
  try {
    const uint64_t rewritten = reorder(lock, first);
    budget_blocks_ = excess(budget_blocks_, rewritten);
  } catch (const Error& error) {
    // Nobody asked for this work, so a lack of room is no fault. The next scan notes the window again.
    if (error.code() != ENOSPC) throw;
  }
}

bool Defragmenter::has_budget() {
  const uint64_t clock = engine_.tables().totals.clock;
  budget_blocks_ =
      std::min(kMaxBudgetBlocks, budget_blocks_ + (clock - std::exchange(earned_until_, clock)) / kBudgetShare);
  return budget_blocks_ > 0;
}

void Defragmenter::reorder_all(Lock& lock, const Progress& progress) {
  const Timelines& timelines = engine_.tables().timelines;
  uint64_t total = 0;
  for (const Timeline& timeline : timelines.all()) total += timelines.size_of(timeline).blocks;
  uint64_t passed = 0;
  for (VolumeId id; timelines.first_from(id) != nullptr; ++id) {
    const Timeline& timeline = *timelines.first_from(id);
    const Lba start = lba_in(id = timeline.id);
    const Lba end = timelines.end_of(timeline);
    for (Lba next = start; next < end;) {
      Lba first;
      engine_.load(lock, [&]() REQUIRES(engine_lock) { first = engine_.skip_unmapped(next, end); });
      if (first == end) break;
      reorder(lock, first);
      next = std::min(first + kWindowBlocks, end);
      const Unlocked unlocked(lock);
      progress(std::min(passed + (next - start), total), total);
    }
    passed += end - start;
  }
}

uint64_t Defragmenter::reorder(Lock& lock, Lba first) {
  // Flush first, since the relocator skips blocks that are still in staging.
  engine_.flush(lock);
  const Lba end = std::min(first + kWindowBlocks, lba_in(volume_of(first) + 1));
  const uint64_t piece = engine_.geometry().longest_write_blocks();
  uint64_t rewritten = 0;
  for (; first < end; first = first + piece) rewritten += reorder_piece(lock, first, std::min(piece, end - first));
  return rewritten;
}

uint64_t Defragmenter::reorder_piece(Lock& lock, Lba first, uint64_t length) {
  uint64_t count = scattered_blocks(lock, first, length).size();
  const auto find_blocks = [&]() REQUIRES(engine_lock) {
    std::vector<Version> blocks = scattered_blocks(lock, first, length);
    count = blocks.size();
    return blocks;
  };
  while (count > 0) {
    if (engine_.admit(lock, {.log_blocks = count, .dispensable = true}) && cleaner_.reorder(lock, find_blocks)) break;
  }
  return count;
}

// Returns the range's live blocks if they lie in many more contiguous runs than they need to, and otherwise none.
std::vector<Version> Defragmenter::scattered_blocks(Lock& lock, Lba first, uint64_t length) {
  std::vector<Version> blocks;
  const std::vector<MapItem> items = engine_.look_up_live(lock, first, first + length);
  if (engine_.tables().totals.restoring) return blocks;
  RunCount count;
  for (const auto& [lba, mapping] : items) {
    if (!engine_.geometry().contains(mapping.place())) continue;
    count.add(mapping.place());
    blocks.push_back(Version::of(lba, mapping));
  }
  const uint64_t good_run = std::min<uint64_t>(engine_.geometry().segment_blocks, 256) / 2;
  if (count.runs() <= blocks.size() / good_run + 2) blocks.clear();
  return blocks;
}

}  // namespace logdisk

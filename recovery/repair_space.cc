#include "recovery/repair_space.h"

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <optional>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/survey.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/page_walk.h"
#include "engine/tables/segments.h"
#include "recovery/log_reader.h"

namespace logdisk {
namespace {

// The checkpoint names two segments for the log, which soon takes a third.
constexpr uint64_t kLogSegments = 2;
constexpr uint64_t kWantedSegments = kLogSegments + 1 + kReserveSegments;
// Extra pairs, since setting pairs aside can itself add a page to the table of free pairs, and inner pages above it.
constexpr uint64_t kSparePairs = 4;

Error no_room() { return {EXFULL, "the store has no room for its rebuilt tables; restore the image from a backup"}; }

}  // namespace

void RepairSpace::keep_for_tables(Pba place) {
  const SegmentId id = geometry_.segment_of(place);
  if (tables_.segments[id].state != Segment::State::kTables) {
    tables_.segments.keep_for_tables(id);
    tables_.free_pairs.add_from(geometry_.start_of(id));
  }
  tables_.free_pairs.remove(place);
}

void RepairSpace::clear(Table table, uint64_t first_index) {
  drop_pages(tables_.pages, page_of(table, std::min(first_index, kTablePages)), page_of(table, kTablePages),
             [&](Pba place) { tables_.free_pairs.release(place); });
}

void RepairSpace::protect(const Tail& tail) {
  for (const TailRecord& record : tail.records) {
    protected_.push_back(record.position.place);
    for (const Entry& entry : record.entries) {
      if (entry.kind == EntryKind::kWrite) protected_.push_back(entry.place());
    }
  }
}

void RepairSpace::protect_summaries(const SummaryScan& scan) {
  for (const FoundSummary& summary : scan.summaries) protected_.push_back(summary.place);
}

bool RepairSpace::make_room(const Recount& recount) {
  std::ranges::sort(protected_);
  withhold_protected_pairs();
  for (SegmentId id = geometry_.first_segment(); geometry_.contains(id); ++id) {
    if (recount.is_data_place(geometry_.start_of(id))) candidates_.push_back(id);
  }
  std::ranges::stable_sort(candidates_, {}, [&](SegmentId id) { return tables_.segments[id].used; });

  find_pairs();
  // Trimmed data that repair brought back may lie in every segment, and the cleaner needs a few free ones to start.
  uint64_t emptied = 0;
  while (emptied < kWantedSegments && empty_next_segment()) ++emptied;
  if (emptied < kLogSegments) throw no_room();
  find_pairs();
  return emptied == kWantedSegments;
}

// A table segment may still hold summaries from when it held log records, in places that no page has used yet. This
// keeps the new checkpoint from writing to the protected ones.
void RepairSpace::withhold_protected_pairs() {
  for (const Pba place : protected_) {
    if (geometry_.contains(place) && tables_.free_pairs.is_free(place)) tables_.free_pairs.release(place);
  }
  Lock lock(engine_.mutex());
  const auto rehome = [&](NodeId id) {
    tables_.pages.rehome(id, [&](Pba place) { tables_.free_pairs.release(place); });
  };
  change_pages(
      tables_.pages, lock, [&](const PagePointer& page) { return is_protected(geometry_.twin_of(page.place)); }, rehome,
      [&] { tables_.evict(); });
}

void RepairSpace::find_pairs() {
  for (;;) {
    tables_.save_lists();
    tables_.segments.save(tables_.pages);
    tables_.free_pairs.save(tables_.pages);
    if (tables_.free_pairs.count() >= tables_.pages.unplaced_pages() + kSparePairs) return;
    const std::optional<SegmentId> id = empty_next_segment();
    if (!id) throw no_room();
    if (!tables_.segments.allocate(engine_.store(), *id)) {
      throw Error(ENOSPC, "the host has no room for the rebuilt tables; free some space there, and repair again");
    }
    tables_.segments.keep_for_tables(*id);
    tables_.free_pairs.add_from(geometry_.start_of(*id));
    for (Pba place = geometry_.start_of(*id); geometry_.segment_of(place) == *id; ++place) {
      if (is_protected(place) || vacated_.contains(place)) tables_.free_pairs.release(place);
    }
  }
}

// Moves the blocks of the emptiest segment into the dead places of the fullest.
std::optional<SegmentId> RepairSpace::empty_next_segment() {
  if (candidates_.empty()) return std::nullopt;
  const SegmentId id = candidates_.front();
  candidates_.pop_front();
  for (Pba place = geometry_.start_of(id); tables_.segments[id].used > 0; ++place) {
    if (geometry_.segment_of(place) != id) return std::nullopt;
    const std::optional<Version> version = tables_.occupant(place);
    if (!version) continue;
    if (!find_hole()) return std::nullopt;
    Block block{};
    Fetch fetch{*version, &block};
    fetch_all(engine_.store(), engine_.image_id(), {&fetch, 1});
    engine_.store().write_block(hole_, block);
    tables_.apply(
        {.kind = EntryKind::kMove, .word = version->death.value, .lba = version->lba, .operand = hole_.value});
    vacated_.insert(place);
  }
  return id;
}

bool RepairSpace::find_hole() {
  do {
    if (hole_ && geometry_.blocks_left(hole_) > 1) {
      ++hole_;
    } else if (!candidates_.empty()) {
      hole_ = geometry_.start_of(candidates_.back());
      candidates_.pop_back();
    } else {
      return false;
    }
  } while (is_protected(hole_) || tables_.occupant(hole_));
  return true;
}

}  // namespace logdisk

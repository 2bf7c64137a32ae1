#include "cleaner/relocator.h"

#include <algorithm>

#include "engine/error.h"
#include "engine/logging.h"

namespace logdisk {
namespace {

// A label and at least one copy must fit, or the rest of the segment is left.
constexpr uint64_t kLeastRun = 2;
constexpr size_t kMaxLabels = Relocator::kMaxCopies / (kMinSegmentBlocks - 1) + 3 * kStreams;

size_t index_of(Stream stream) { return static_cast<size_t>(stream); }

}  // namespace

struct Relocator::Plan {
  std::array<Pba, kStreams> cursors;
  std::vector<SegmentId> taken;
  std::vector<SegmentId> left;  // The segments that streams filled.
  std::vector<Block*> labels;
  std::vector<Fetch> fetches;
  std::vector<Pba> destinations;
  std::vector<Transfer> writes;
  size_t blocks = 0;
};

uint64_t Relocator::segments_needed(const std::array<uint64_t, kStreams>& copies) const {
  const Geometry& geometry = engine_.geometry;
  uint64_t needed = 1;
  for (size_t stream = 0; stream < kStreams; ++stream) {
    const Pba cursor = engine_.tables.totals.cursors[stream];
    const uint64_t left = cursor ? geometry.blocks_left(cursor) : 0;
    const uint64_t room = excess(left, divide_up(left, kRecordDataBlocks) + 1);
    needed += divide_up(excess(copies[stream], room), geometry.usable_blocks());
  }
  return needed;
}

uint64_t Relocator::relocate(Lock& lock, std::vector<Copy> copies, bool sources_held) {
  if (copies.empty()) return 0;
  if (!memory_) memory_ = make_bulk_blocks(kMaxCopies + kMaxLabels);
  std::ranges::sort(copies, {}, [](const Copy& copy) { return std::pair(copy.stream, copy.version.lba); });
  Plan plan{.cursors = engine_.tables.totals.cursors};
  try {
    lay_out(copies, plan);
    engine_.interleave(lock);
    engine_.change_store(lock, [&] {
      fetch_all(engine_.store, plan.fetches);
      for (Block* label : plan.labels) seal(*label, kLabelMagic, engine_.image_id);
      engine_.store.write(plan.writes, WriteMode::kPlain);
    });
    engine_.counters.cleaner_written += plan.blocks * kBlockBytes;
    engine_.log.flush_store(lock);
    engine_.interleave(lock);
    const uint64_t moved = switch_over(lock, plan, sources_held);
    for (const SegmentId segment : plan.left) engine_.tables.segments.close(segment);
    return moved;
  } catch (const Error&) {
    if (engine_.log.failure().empty()) {
      for (const SegmentId segment : plan.taken) engine_.tables.segments.close(segment);
    }
    throw;
  }
}

void Relocator::lay_out(std::span<const Copy> copies, Plan& plan) {
  const Geometry& geometry = engine_.geometry;
  Summary* label = nullptr;
  for (size_t i = 0; i < copies.size(); ++i) {
    const auto& [stream, version] = copies[i];
    Pba& cursor = plan.cursors[index_of(stream)];
    if (i == 0 || stream != copies[i - 1].stream || !cursor || label->inline_blocks == kRecordDataBlocks) {
      if (cursor && geometry.blocks_left(cursor) < kLeastRun)
        plan.left.push_back(geometry.segment_of(std::exchange(cursor, {})));
      if (!cursor) {
        if (engine_.provision(2) < 2)
          throw Error(ENOSPC, "the cleaner has no free segment; free some space on the host");
        cursor =
            geometry.start_of(plan.taken.emplace_back(engine_.tables.segments.take(stream == Stream::kYoung ? 1 : 2)));
      }
      const LogPosition position{.place = cursor, .sequence = engine_.log.appended()};
      label = &plan.labels.emplace_back(&place_next(plan, stream))->as<Summary>();
      *label = {.position = position, .run = engine_.log.run(), .disk_blocks = geometry.disk_blocks};
    }
    ++label->inline_blocks;
    // Only what is live at this instant, so that repair cannot take an older version for the present one.
    if (engine_.tables.map.get(version.lba).place() == version.place) {
      label->entries[label->entry_count++] = {
          .kind = EntryKind::kWrite, .word = version.checksum, .lba = version.lba, .operand = cursor.value};
    }
    plan.destinations.push_back(cursor);
    plan.fetches.push_back({version, &place_next(plan, stream)});
  }
}

Block& Relocator::place_next(Plan& plan, Stream stream) {
  Pba& cursor = plan.cursors[index_of(stream)];
  Block& block = memory_[plan.blocks++];
  add_block(plan.writes, cursor, block.data());
  if (engine_.geometry.blocks_left(cursor) > 1) {
    ++cursor;
  } else {
    plan.left.push_back(engine_.geometry.segment_of(std::exchange(cursor, {})));
  }
  return block;
}

uint64_t Relocator::switch_over(Lock& lock, Plan& plan, bool sources_held) {
  std::vector<PageId> pages;
  for (const Fetch& fetch : plan.fetches) pages.push_back(BlockMap::page_for(fetch.version.lba));
  engine_.tables.pages.prefetch(lock, pages);
  engine_.log.wait_for_staging(lock);

  std::vector<Entry> entries;
  for (uint32_t stream = 0; stream < kStreams; ++stream) {
    entries.push_back({.kind = EntryKind::kCursor, .word = stream, .operand = plan.cursors[stream].value});
  }
  for (size_t i = 0; i < plan.fetches.size(); ++i) {
    const auto& [was, memory, outcome] = plan.fetches[i];
    const std::optional<Version> now = engine_.tables.version_at(was.lba, was.place);
    if (!now || now->checksum != was.checksum || (outcome != Fetch::Outcome::kGood && !sources_held)) continue;
    if (outcome != Fetch::Outcome::kGood) {
      ++engine_.counters.bad_blocks;
      log(LogLevel::kWarning,
          fmt::format("the cleaner met a damaged block at disk offset {}; run `logdisk check`", byte_offset(was.lba)));
    }
    if (outcome == Fetch::Outcome::kUnreadable) continue;
    entries.push_back(
        {.kind = EntryKind::kMove, .word = now->death.value, .lba = was.lba, .operand = plan.destinations[i].value});
  }
  engine_.commit(entries);
  return entries.size() - kStreams;
}

}  // namespace logdisk

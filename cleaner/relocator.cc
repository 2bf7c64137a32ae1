#include "cleaner/relocator.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <iterator>
#include <optional>
#include <set>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"
#include "engine/tables/recent_changes.h"
#include "engine/tables/tables.h"

namespace logdisk {
namespace {

// A label (the summary that heads a group of copies) and one copy must fit, or the rest of the segment stays unused.
constexpr uint64_t kLeastRun = 2;
constexpr size_t kMaxLabels = Relocator::kMaxCopies / (kMinSegmentBlocks - 1) + 3 * kStreams;

size_t index_of(Stream stream) { return static_cast<size_t>(stream); }

}  // namespace

struct Relocator::Move {
  Copy copy;
  Block* contents;
  Pba destination;
};

struct Relocator::Plan {
  std::optional<Moment> looked_up;  // When the copies were looked up. Set only if the sources are not held.
  std::array<Pba, kStreams> cursors;
  std::vector<Move> moves;
  std::vector<SegmentId> taken;
  std::vector<SegmentId> filled;  // The segments that streams filled.
  size_t labels = 0;
  std::vector<Transfer> writes;
};

void Relocator::allocate_buffer() {
  if (!memory_) memory_ = make_bulk_blocks(kMaxCopies + kMaxLabels);
}

uint64_t Relocator::segments_needed(const std::array<uint64_t, kStreams>& copies) const {
  const Geometry& geometry = engine_.geometry();
  uint64_t needed = 1;
  for (size_t stream = 0; stream < kStreams; ++stream) {
    const Pba cursor = engine_.tables().totals.cursors[stream];
    const uint64_t left = cursor ? geometry.blocks_left(cursor) : 0;
    const uint64_t room = excess(left, divide_up(left, kRecordDataBlocks) + 1);
    needed += divide_up(excess(copies[stream], room), geometry.usable_blocks());
  }
  return needed;
}

uint64_t Relocator::relocate(Lock& lock, std::vector<Copy> copies, bool sources_held) {
  Plan plan{.cursors = engine_.tables().totals.cursors};
  if (!sources_held) plan.looked_up = engine_.tables().changes.now();
  // Skip blocks that are still in staging: the store does not have their data yet.
  std::erase_if(copies, [&](const Copy& copy)
                            REQUIRES(engine_lock) { return engine_.log().staged(copy.version.place) != nullptr; });
  if (copies.empty()) return 0;
  std::ranges::sort(copies, {}, [](const Copy& copy) { return std::pair(copy.stream, copy.version.lba); });
  std::vector<Version> versions;
  std::ranges::transform(copies, std::back_inserter(versions), &Copy::version);
  engine_.interleave(lock);
  choose(copies, fetch(lock, versions, !sources_held), plan);
  try {
    lay_out(lock, plan);
    if (plan.moves.empty()) return 0;
    engine_.interleave(lock);
    engine_.change_store(lock, [&](Store& store) {
      for (size_t i = 0; i < plan.labels; ++i) seal(memory_[kMaxCopies + i], kLabelMagic, engine_.image_id());
      store.write(plan.writes, WriteMode::kPlain);
    });
    engine_.count_written((plan.moves.size() + plan.labels) * kBlockBytes);
    engine_.flush_store(lock);
    engine_.interleave(lock);
    const uint64_t moved = switch_over(lock, plan);
    for (const SegmentId segment : plan.filled) engine_.close(segment);
    return moved;
  } catch (const Error&) {
    if (engine_.log().failure().empty()) {
      for (const SegmentId segment : plan.taken) engine_.close(segment);
    }
    throw;
  }
}

bool Relocator::can_read(Lock& lock, std::span<const Version> versions) {
  const std::vector<Fetch> fetches = fetch(lock, versions, false);
  const auto unreadable = std::ranges::find(fetches, Fetch::Outcome::kUnreadable, &Fetch::outcome);
  if (unreadable != fetches.end()) report_damage(*unreadable);
  return unreadable == fetches.end();
}

std::vector<Fetch> Relocator::fetch(Lock& lock, std::span<const Version> versions, bool use_cache) {
  allocate_buffer();
  std::vector<Fetch> fetches;
  for (const Version& version : versions) {
    const Block* cached = use_cache ? engine_.cached(version.place) : nullptr;
    if (cached != nullptr) memory_[fetches.size()] = *cached;
    fetches.push_back(
        {version, &memory_[fetches.size()], cached != nullptr ? Fetch::Outcome::kGood : Fetch::Outcome::kWrong});
  }
  const uint64_t segment_blocks = engine_.geometry().segment_blocks;
  const Unlocked unlocked(lock);
  std::vector<Fetch> missing;
  std::ranges::copy_if(fetches, std::back_inserter(missing), [&](const Fetch& fetch) {
    return fetch.outcome != Fetch::Outcome::kGood || !fetch.is_right(engine_.image_id());
  });
  engine_.fetch_all(missing, segment_blocks);
  for (const Fetch& fetch : missing) fetches[fetch.memory - memory_.get()] = fetch;
  return fetches;
}

void Relocator::choose(std::span<const Copy> copies, std::span<const Fetch> fetches, Plan& plan) {
  const auto segment_of = [&](const Fetch& fetch)
                              REQUIRES(engine_lock) { return engine_.geometry().segment_of(fetch.version.place); };
  std::set<SegmentId> unreadable;
  for (const Fetch& fetch : fetches) {
    if (plan.looked_up || fetch.outcome != Fetch::Outcome::kUnreadable) continue;
    if (unreadable.insert(segment_of(fetch)).second) report_damage(fetch);
  }
  for (size_t i = 0; i < fetches.size(); ++i) {
    const bool good = fetches[i].outcome == Fetch::Outcome::kGood;
    // If the sources are not held, a bad read may only mean that the place was reused, so it is not damage.
    if (unreadable.contains(segment_of(fetches[i])) || (!good && plan.looked_up)) continue;
    if (!good) report_damage(fetches[i]);
    plan.moves.push_back({copies[i], fetches[i].memory});
  }
}

void Relocator::report_damage(const Fetch& fetch) {
  engine_.count_bad_block(fetch.version);
  log(LogLevel::kWarning, fmt::format("the cleaner met a damaged block at {}; run `logdisk check`",
                                      engine_.tables().timelines.describe(fetch.version.lba)));
}

// For each move, the version at its source, or nothing if the block has changed or is no longer needed.
std::vector<std::optional<Version>> Relocator::find_sources(const Plan& plan) {
  const Tables& tables = engine_.tables();
  const RecentChanges::Found changes = tables.changes.since(plan.looked_up.value_or(tables.changes.now()));
  std::vector<std::optional<Version>> sources;
  for (const Move& move : plan.moves) {
    const Version& was = move.copy.version;
    sources.push_back(changes.contains(was.lba) ? std::nullopt : engine_.version_at(was.lba, was.place));
  }
  return sources;
}

void Relocator::lay_out(Lock& lock, Plan& plan) {
  std::vector<std::optional<Version>> sources;
  engine_.load(lock, [&]() REQUIRES(engine_lock) { sources = find_sources(plan); });
  const std::vector<Move> candidates = std::exchange(plan.moves, {});
  Summary* label = nullptr;
  for (size_t i = 0; i < candidates.size(); ++i) {
    if (!sources[i]) continue;
    const auto& [stream, version] = candidates[i].copy;
    if (label == nullptr || stream != plan.moves.back().copy.stream || !plan.cursors[index_of(stream)] ||
        label->inline_blocks == kRecordDataBlocks) {
      label = &start_label(plan, stream);
    }
    const Pba destination = place_next(plan, stream, *candidates[i].contents);
    plan.moves.push_back({candidates[i].copy, candidates[i].contents, destination});
    ++label->inline_blocks;
    // The label lists only the blocks that are live now, so that repair cannot take a past version for the live one.
    if (sources[i]->death == kLive) {
      label->entries[label->entry_count++] =
          Entry::of_block(EntryKind::kWrite, version.lba, destination, sources[i]->checksum);
    }
  }
}

Summary& Relocator::start_label(Plan& plan, Stream stream) {
  const Geometry& geometry = engine_.geometry();
  Pba& cursor = plan.cursors[index_of(stream)];
  if (cursor && geometry.blocks_left(cursor) < kLeastRun) {
    plan.filled.push_back(geometry.segment_of(std::exchange(cursor, {})));
  }
  if (!cursor) {
    if (engine_.provision(2) < 2) throw Error(ENOSPC, "the cleaner has no free segment; free some space on the host");
    const uint8_t generation = stream == Stream::kYoung ? 1 : 2;
    cursor = geometry.start_of(plan.taken.emplace_back(engine_.take_segment(generation)));
  }
  Block& block = memory_[kMaxCopies + plan.labels++];
  const LogPosition position{.place = place_next(plan, stream, block), .sequence = engine_.log().appended()};
  return block.as<Summary>() = {.position = position, .run = engine_.log().run(), .disk_size = geometry.disk_size()};
}

Pba Relocator::place_next(Plan& plan, Stream stream, Block& block) const {
  Pba& cursor = plan.cursors[index_of(stream)];
  const Pba place = cursor;
  add_block(plan.writes, place, block.data());
  if (engine_.geometry().blocks_left(cursor) > 1) {
    ++cursor;
  } else {
    plan.filled.push_back(engine_.geometry().segment_of(std::exchange(cursor, {})));
  }
  return place;
}

uint64_t Relocator::switch_over(Lock& lock, Plan& plan) {
  std::vector<Entry> entries;
  const auto make_entries = [&]() REQUIRES(engine_lock) {
    entries.clear();
    for (uint32_t stream = 0; stream < kStreams; ++stream) {
      entries.push_back({.kind = EntryKind::kCursor, .word = stream, .operand = plan.cursors[stream].value});
    }
    const std::vector<std::optional<Version>> sources = find_sources(plan);
    for (size_t i = 0; i < sources.size(); ++i) {
      if (!sources[i]) continue;
      entries.push_back({.kind = EntryKind::kMove,
                         .word = sources[i]->death.value,
                         .lba = sources[i]->lba,
                         .operand = plan.moves[i].destination.value});
    }
    engine_.touch(entries);
  };
  do {
    engine_.wait_for_staging(lock);
  } while (!engine_.load(lock, make_entries));
  engine_.commit(entries);
  return entries.size() - kStreams;
}

}  // namespace logdisk

#include "engine/tables/segments.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/error.h"
#include "engine/base/sizes.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"

namespace logdisk {
namespace {

using State = Segment::State;
constexpr uint64_t kSegmentsPerPage = kPerPage<SegmentItem>;

SegmentItem::Kind kind_of(State state) {
  if (state == State::kTables) return SegmentItem::Kind::kTables;
  return state == State::kBare ? SegmentItem::Kind::kBare : SegmentItem::Kind::kData;
}

Error miscounted(SegmentId segment) {
  return damaged(fmt::format("the record of segment {} disagrees with the map", segment.value));
}

}  // namespace

Segments::Segments(const Geometry& geometry)
    : geometry_(geometry),
      table_(geometry.first_segment().value),
      changed_pages_(kMaxSegments / kSegmentsPerPage),
      victims_(geometry.segment_blocks) {}

void Segments::load(PageTree& pages, uint32_t touched) {
  for (SegmentId id = geometry_.first_segment(); id.value < touched; ++id) {
    if (id.value % kSegmentsPerPage == 0) pages.evict();
    const SegmentItem item = pages.read(page_of(Table::kSegments, id.value / kSegmentsPerPage))
                                 .as<PageOf<SegmentItem>>()[id.value % kSegmentsPerPage];
    const bool data = item.kind == SegmentItem::Kind::kData;
    const bool tables = item.kind == SegmentItem::Kind::kTables;
    if (item.used_blocks > (data ? geometry_.segment_blocks : 0)) throw miscounted(id);
    const State state = data ? State::kOpen : tables ? State::kTables : State::kBare;
    table_.push_back({.used = item.used_blocks, .state = state, .generation = item.generation, .stamp = item.stamp});
    used_blocks_ += item.used_blocks;
    table_count_ += tables ? 1 : 0;
  }
}

void Segments::keep_open(SegmentId segment) {
  if (!geometry_.contains(segment) || (*this)[segment].state == State::kTables) throw miscounted(segment);
  edit(segment).state = State::kOpen;
}

void Segments::keep_for_tables(SegmentId segment) {
  if (std::exchange(edit(segment).state, State::kTables) != State::kTables) ++table_count_;
}

void Segments::settle(std::span<const SegmentId> still_open, Sequence checkpoint) {
  checkpoint_ = checkpoint;
  for (const SegmentId id : still_open) {
    if (std::ranges::count(still_open, id) > 1) throw miscounted(id);
    keep_open(id);
    table_[id.value].fresh = true;
  }
  for (SegmentId id{touched() - 1}; id >= geometry_.first_segment(); id = id - 1) {
    Segment& segment = table_[id.value];
    if (segment.state == State::kBare) bare_.insert(id);
    if (segment.state != State::kOpen || std::ranges::count(still_open, id) > 0) continue;
    if (segment.used > 0 || segment.written >= checkpoint_) {
      close(id);
    } else {
      segment.state = State::kStale;
      stale_.push_back(id);
    }
  }
}

void Segments::save(PageTree& pages) {
  for (uint64_t page = 0; page * kSegmentsPerPage < table_.size(); ++page) {
    if (!changed_pages_[page]) continue;
    auto& items = pages.overwrite(page_of(Table::kSegments, page)).as<PageOf<SegmentItem>>();
    for (uint64_t i = 0; i < kSegmentsPerPage; ++i) {
      const Segment segment = (*this)[SegmentId{} + (page * kSegmentsPerPage + i)];
      items[i] = {segment.used, kind_of(segment.state), segment.generation, 0, segment.stamp};
    }
    changed_pages_[page] = false;
  }
}

void Segments::add_block(Pba place, uint64_t stamp) {
  if (!counting_) return;
  Segment& segment = open_segment(geometry_.segment_of(place));
  if (segment.used == geometry_.segment_blocks) throw miscounted(geometry_.segment_of(place));
  segment.stamp = segment.used++ == 0 ? stamp : std::max(segment.stamp, stamp);
  ++used_blocks_;
}

void Segments::drop_block(Pba place) {
  if (!counting_ || place == kLostPlace) return;
  const SegmentId id = geometry_.segment_of(place);
  if (!geometry_.contains(place) || (*this)[id].used == 0) throw miscounted(id);
  Segment& segment = edit(id);
  --segment.used;
  --used_blocks_;
  if (segment.state == State::kClosed) {
    victims_.update(id, segment.used + 1, segment.used, segment.stamp);
    if (segment.used == 0) victims_.erase(id, 0, segment.stamp);
  }
  if (segment.used == 0 && (segment.state == State::kClosed || segment.state == State::kStuck)) retire(id);
}

SegmentId Segments::take(uint8_t generation) {
  if (ready_.empty()) throw Error(ENOSPC, "the store has no free segment; free some space on the host");
  const SegmentId id = ready_.back();
  ready_.pop_back();
  edit(id) = {.state = State::kOpen, .generation = generation, .fresh = table_[id.value].fresh};
  return id;
}

SegmentId Segments::take_for_tables() {
  const SegmentId id = take();
  keep_for_tables(id);
  return id;
}

void Segments::take_from_tables(SegmentId segment) {
  edit(segment) = {.state = State::kOpen};
  --table_count_;
}

void Segments::claim(SegmentId segment) {
  Segment& claimed = table_[segment.value];
  victims_.erase(segment, claimed.used, claimed.stamp);
  claimed.state = State::kOpen;
  claimed.summaries = 0;
}

void Segments::close(SegmentId segment) {
  Segment& closed = table_[segment.value];
  if (closed.written >= checkpoint_) {
    closed.state = State::kRecent;
    recent_.push_back(segment);
  } else if (closed.used == 0) {
    retire(segment);
  } else {
    closed.state = State::kClosed;
    victims_.insert(segment, closed.used, closed.stamp);
  }
}

void Segments::close_stuck(SegmentId segment) {
  table_[segment.value].state = State::kStuck;
  table_[segment.value].used == 0 ? retire(segment) : void(stuck_.insert(segment));
}

void Segments::retry_stuck() {
  for (const SegmentId id : std::exchange(stuck_, {})) close(id);
}

void Segments::on_checkpoint(Sequence first_after) {
  checkpoint_ = first_after;
  for (const SegmentId id : std::exchange(recent_, {})) close(id);
}

void Segments::on_durable(Sequence record) {
  for (; !dying_.empty() && dying_.front().second <= record; dying_.pop_front()) {
    const SegmentId id = stale_.emplace_back(dying_.front().first);
    table_[id.value].state = State::kStale;
    note_reuse(id);
  }
}

void Segments::provision(Store& store, uint64_t count, uint64_t extra) {
  for (; ready_.size() < count && !stale_.empty(); stale_.pop_back()) {
    allocate(store, stale_.back()) ? close_ready(stale_.back()) : close_bare(stale_.back());
  }
  // If the host was full, try to allocate even with enough segments ready, to learn whether it has room again.
  if (ready_.size() >= count && !host_full_) return;
  count += extra;
  // On a nearly full host a long run fails where single segments still succeed.
  for (uint64_t most = count; ready_.size() < count && bare_count() > 0 && most > 0;) {
    host_full_ = !allocate_run(store, std::min(most, count - ready_.size()));
    if (host_full_) most = most > 1 ? 1 : 0;
  }
}

bool Segments::provision_in_use(Store& store) {
  host_full_ = !store.allocate(0, kHeaderBlocks * kBlockBytes);
  for (SegmentId id = geometry_.first_segment(); id.value < touched() && !host_full_; ++id) {
    const State state = table_[id.value].state;
    if (state == State::kOpen || state == State::kTables) host_full_ = !allocate(store, id);
  }
  return !host_full_;
}

bool Segments::allocate(Store& store, SegmentId first, uint64_t count) const {
  return store.allocate(byte_offset(geometry_.start_of(first)), count * geometry_.segment_bytes());
}

// Allocates the lowest bare segments, so that host space that a crash left unrecorded is the first to be used again.
bool Segments::allocate_run(Store& store, uint64_t most) {
  const SegmentId first = bare_.empty() ? SegmentId{touched()} : *bare_.begin();
  uint64_t count = 1;
  while (count < most && geometry_.contains(first + count) && (*this)[first + count].state == State::kBare) ++count;
  if (!allocate(store, first, count)) return false;
  for (SegmentId id = first; id < first + count; ++id) {
    bare_.erase(id);
    edit(id) = {.state = State::kReady, .fresh = true};
    ready_.push_front(id);
  }
  return true;
}

std::vector<SegmentId> Segments::take_surplus(uint64_t keep, size_t most) {
  std::vector<SegmentId> surplus;
  for (; surplus.size() < most && ready_.size() > keep; ready_.pop_front()) surplus.push_back(ready_.front());
  for (; surplus.size() < most && ready_.size() + stale_.size() > keep && !stale_.empty(); stale_.pop_back()) {
    surplus.push_back(stale_.back());
  }
  for (const SegmentId id : surplus) table_[id.value].state = State::kOpen;
  return surplus;
}

void Segments::close_ready(SegmentId segment) {
  table_[segment.value].state = State::kReady;
  table_[segment.value].fresh = false;
  ready_.push_back(segment);
}

void Segments::close_bare(SegmentId segment) {
  edit(segment) = {};
  bare_.insert(segment);
}

Segment& Segments::edit(SegmentId segment) {
  if (segment.value >= table_.size()) table_.resize(segment.value + 1);
  changed_pages_[segment.value / kSegmentsPerPage] = true;
  return table_[segment.value];
}

Segment& Segments::open_segment(SegmentId segment) {
  // Replay meets segments that were taken after the checkpoint.
  if ((*this)[segment].state != State::kOpen) keep_open(segment);
  return edit(segment);
}

void Segments::retire(SegmentId segment) {
  stuck_.erase(segment);
  table_[segment.value].state = State::kDying;
  dying_.emplace_back(segment, cause_);
}

}  // namespace logdisk

#include "recovery/roll_forward.h"

#include <algorithm>

#include "engine/error.h"

namespace logdisk {
namespace {

// One batch of reads, in place of a wait for each page.
void prefetch_pages(Engine& engine, const Tail& tail) {
  std::vector<PageId> pages;
  const auto want = [&](PageId page) {
    if (pages.empty() || pages.back() != page) pages.push_back(page);
  };
  for (const TailRecord& record : tail.records) {
    for (const bool owners : {false, true}) {
      for (const Entry& entry : record.entries) {
        const bool places = entry.kind == EntryKind::kWrite || entry.kind == EntryKind::kMove;
        if (owners && places && engine.geometry.contains(Pba{entry.operand}))
          want(BlockMap::page_for(Pba{entry.operand}));
        if (!owners && (places || entry.kind == EntryKind::kZero) && entry.lba.value < engine.geometry.disk_blocks) {
          want(BlockMap::page_for(entry.lba));
        }
      }
    }
  }
  std::ranges::sort(pages);
  pages.erase(std::unique(pages.begin(), pages.end()), pages.end());

  constexpr size_t kBatchPages = 4096;
  Lock lock(engine.mutex);
  for (size_t done = 0; done < pages.size(); done += kBatchPages) {
    engine.tables.pages.prefetch(lock, std::span(pages).subspan(done, std::min(kBatchPages, pages.size() - done)));
  }
}

// The next recovery may read these records again, even those of a request that never ended.
void protect_tail(Engine& engine, const Tail& tail) {
  const auto protect = [&](Pba place, Sequence record) {
    if (!engine.geometry.contains(place)) throw damaged("a log entry points outside the store");
    engine.tables.segments.mark_written(engine.geometry.segment_of(place), record);
  };
  for (const TailRecord& record : tail.records) {
    protect(record.position.place, record.position.sequence);
    for (const Entry& entry : record.entries) {
      if (entry.kind == EntryKind::kWrite) protect({entry.operand}, record.position.sequence);
    }
  }
}

std::vector<SegmentId> open_segments(const Engine& engine, const LogPosition& end) {
  std::vector<SegmentId> open{engine.geometry.segment_of(end.place), end.next};
  if (end.after_next) open.push_back(end.after_next);
  for (const Pba cursor : engine.tables.totals.cursors) {
    if (!cursor) continue;
    if (!engine.geometry.contains(cursor)) throw damaged("the cleaner's position lies outside the store");
    open.push_back(engine.geometry.segment_of(cursor));
  }
  return open;
}

}  // namespace

Header begin_recovery(Store& store, const std::string& name) {
  store.sync();
  return read_header(store, name);
}

void roll_forward(Engine& engine, const Header& header, uint32_t nonce) {
  const Tail tail = read_tail(engine.store, header);
  if (tail.broken) {
    throw damaged(fmt::format("log record {}, at byte {}, is bad although it was durable", tail.end.sequence.value,
                              byte_offset(tail.end.place)));
  }
  prefetch_pages(engine, tail);
  for_each_committed(tail, [&](const Entry& entry) {
    engine.tables.apply(entry);
    engine.tables.trim();
  });
  protect_tail(engine, tail);
  engine.log.resume(tail.end, tail.length, {tail.last_run + 1, nonce});
  engine.tables.segments.settle(open_segments(engine, tail.end), header.root().log.sequence);
}

void for_each_committed(const Tail& tail, const std::function<void(const Entry&)>& apply) {
  std::vector<const Entry*> request;
  for (const TailRecord& record : tail.records) {
    for (const Entry& entry : record.entries) {
      // This drops the start of a request that an earlier crash cut short.
      if ((entry.flags & kFirstOfRequest) != 0) request.clear();
      request.push_back(&entry);
      if ((entry.flags & kLastOfRequest) == 0) continue;
      for (const Entry* part : request) apply(*part);
      request.clear();
    }
  }
}

}  // namespace logdisk

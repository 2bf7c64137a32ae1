#include "engine/log/log_writer.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <new>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/headway.h"
#include "engine/base/logging.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"
#include "engine/tables/segments.h"

namespace logdisk {
namespace {

// Staging is full at this many records, of 512 KiB each. A request that was already admitted may add ten more.
constexpr size_t kStagedRecords = 32;
// Each hole is an I/O of its own anyway. So an idle store begins on this many, which leaves less for the next flush.
constexpr size_t kEarlyHoles = 32;

}  // namespace

LogWriter::LogWriter(Store& store, Clock& clock, const Geometry& geometry, Segments& segments, uint64_t image_id)
    : holes(segments),
      committer(clock),
      store_(store),
      clock_(clock),
      geometry_(geometry),
      segments_(segments),
      image_id_(image_id),
      flushes_(clock) {}

void LogWriter::resume(const LogPosition& end, const LogLength& replayed, Run run) {
  run_ = run;
  position_ = end;
  claimed_ = written_ = durable_ = end.sequence - 1;
  length_ = replayed;
  segments_.set_cause(durable_);
}

void LogWriter::for_each_upcoming(uint64_t blocks, uint64_t entries,
                                  const std::function<void(Pba, uint64_t)>& visit) const {
  if (blocks == 0) return;
  holes.for_each_upcoming(blocks, [&](Pba place) { visit(place, 1); });
  // Each segment also takes summaries, and may leave its last block unused.
  uint64_t wanted = blocks + 3 * (entries / (kMinSegmentBlocks - 2) + 1);
  const auto visit_from = [&](Pba first) {
    const uint64_t count = std::min(wanted, geometry_.blocks_left(first));
    if (count > 0) visit(first, count);
    wanted -= count;
  };
  visit_from(open_ != nullptr ? open_->end() : position_.place);
  visit_from(geometry_.start_of(position_.next));
  if (position_.after_next) visit_from(geometry_.start_of(position_.after_next));
  for (auto id = segments_.ready().rbegin(); id != segments_.ready().rend() && wanted > 0; ++id) {
    visit_from(geometry_.start_of(*id));
  }
}

void LogWriter::reserve(uint64_t entries) {
  staging.reserve(entries / std::min(kRecordDataBlocks, geometry_.usable_blocks() / 2) + 2);
}

void LogWriter::append(std::span<Entry> entries, std::span<const std::byte* const> data) {
  entries.front().flags |= kFirstOfRequest;
  entries.back().flags |= kLastOfRequest;
  auto next_data = data.begin();
  for (Entry& entry : entries) {
    if (open_ == nullptr) open_record();
    const bool has_data = entry.kind == EntryKind::kWrite;
    if (has_data) entry.set_place(place_block());
    const std::byte* block = has_data ? *next_data++ : nullptr;
    open_->add(entry, block);
    committer.add(open_->summary(), block);
    const bool segment_full = geometry_.blocks_left(open_->end() - 1) == 1;
    if (segment_full || open_->data_blocks() == kRecordDataBlocks || open_->summary().entry_count == kSummaryEntries) {
      end_record();
    }
  }
  segments_.set_cause(appended());
}

void LogWriter::finish_request() {
  close_filled();
  staging.note_applied(*staged_.back());
  if (staged_.size() == 1 && open_ != nullptr && open_->scattered() && open_->data_blocks() >= kEarlyHoles) seal();
}

void LogWriter::close_filled() {
  holes.close_filled();
  for (const SegmentId segment : filled_) segments_.close(segment);
  filled_.clear();
}

void LogWriter::open_record() {
  if (!position_.after_next) position_.after_next = segments_.take();
  open_ = staged_.emplace_back(staging.take()).get();
  open_->start(position_, run_);
  const SegmentId segment = geometry_.segment_of(position_.place);
  segments_.mark_written(segment, position_.sequence);
  segments_.add_summary(segment);
}

Pba LogWriter::place_block() {
  const std::optional<Pba> hole = holes.take(durable_);
  if (!hole) return open_->end();
  segments_.mark_written(geometry_.segment_of(*hole), position_.sequence);
  return *hole;
}

void LogWriter::seal() {
  throw_if_failed();
  or_fail([&] {
    if (open_ != nullptr) end_record();
    close_filled();
  });
}

void LogWriter::end_record() {
  const SegmentId segment = geometry_.segment_of(position_.place);
  open_->finish(durable_, geometry_.disk_size(), image_id_);
  length_.add(open_->summary());
  position_ = position_after(std::exchange(open_, nullptr)->summary(), geometry_);
  if (geometry_.segment_of(position_.place) != segment) filled_.push_back(segment);
}

bool LogWriter::write_sealed(Lock& lock) {
  throw_if_failed();
  if (!has_sealed() || padding_in_flight_) return false;
  or_fail([&]() REQUIRES(engine_lock) { write_claim(lock, false); });
  return true;
}

bool LogWriter::staging_full() const { return staged_.size() >= kStagedRecords; }

void LogWriter::wait_for_staging(Lock& lock) {
  while (staging_full()) {
    if (!write_sealed(lock)) wrote_.wait(lock);
  }
}

void LogWriter::flush_for_client(Lock& lock) {
  throw_if_failed();
  if (!committer.commit(lock)) flush_until(lock, Asker::kClient, 0);
}

void LogWriter::flush_until(Lock& lock, Asker asker, uint64_t store_sync) {
  const Sequence target = appended();
  or_fail([&]() REQUIRES(engine_lock) {
    for (throw_if_failed(); durable_ < target || store_syncs_done_ < store_sync; throw_if_failed()) {
      if (flushes_.running() && target <= flush_target_ && store_sync <= flush_store_sync_) {
        flushes_.join_running(lock, asker);
      } else {
        // An error must be made fatal before the followers wake, so that they see it.
        flushes_.join_next(lock, asker,
                           [&]() REQUIRES(engine_lock) { or_fail([&]() REQUIRES(engine_lock) { lead_flush(lock); }); });
      }
    }
    segments_.on_durable(durable_);
  });
}

void LogWriter::lead_flush(Lock& lock) {
  seal();
  flush_target_ = appended();
  flush_store_sync_ = store_syncs_asked_;
  const bool only_log = flush_store_sync_ == store_syncs_done_;
  // A durable write covers only itself, so it can replace the sync only if nothing else awaits one.
  if (!has_sealed() || !write_claim(lock, only_log && claimed_ == durable_)) {
    wrote_.wait(lock, [&] { return written_ >= flush_target_ || !failure_.empty(); });
    throw_if_failed();
    const Duration time = time_unlocked(lock, [&] { store_.sync(); });
    // Charge the sync to the latest batch, so that its cost compares with a durable write's, which includes one.
    if (only_log) latest_cost_->time += time;
  }
  throw_if_failed();
  ++stats_.syncs;
  durable_ = flush_target_;
  committer.note_stored(durable_);
  store_syncs_done_ = flush_store_sync_;
}

// Claims the sealed records that no thread is writing, and writes them. Returns whether it made them durable. The
// caller must make any error fatal, since no other thread will write records that are claimed.
bool LogWriter::write_claim(Lock& lock, bool may_be_durable) {
  std::vector<Record*> records;
  std::vector<Transfer> batch;
  uint64_t data_blocks = 0;
  bool scattered = false;
  for (; has_sealed(); ++claimed_) {
    Record* record = records.emplace_back(staged_[claimed_ - written_].get());
    record->add_transfers(batch);
    data_blocks += record->data_blocks();
    scattered |= record->scattered();
  }
  const auto apart = [](const Transfer& left, const Transfer& right) {
    return left.offset + left.bytes != right.offset;
  };
  const bool durable = may_be_durable && std::ranges::adjacent_find(batch, apart) == batch.end();
  const uint64_t bytes = (records.size() + data_blocks) * kBlockBytes;
  const bool padded = durable && store_.first_write_is_slow() && pad(batch, bytes);
  const Duration time =
      time_unlocked(lock, [&] { store_.write(batch, durable ? WriteMode::kDurable : WriteMode::kPlain); });
  if (padded) padding_in_flight_ = false;

  ++stats_.batches;
  stats_.batch_bytes += bytes;
  latest_cost_ = scattered ? &stats_.filling_holes : &stats_.appending;
  latest_cost_->blocks += data_blocks;
  latest_cost_->time += time;
  for (Record* record : records) record->written = true;
  for (; !staged_.empty() && staged_.front()->written; staged_.pop_front()) {
    staging.release(std::move(staged_.front()));
    ++written_;
  }
  wrote_.notify_all();
  return durable;
}

bool LogWriter::pad(std::vector<Transfer>& batch, uint64_t bytes) {
  const Pba end = position_.place;
  const bool fresh =
      batch.back().offset + batch.back().bytes == byte_offset(end) && segments_[geometry_.segment_of(end)].fresh;
  const std::optional<Transfer> zeroes = padding_.after(bytes, end, fresh ? geometry_.blocks_left(end) : 0);
  if (!zeroes) return false;
  batch.push_back(*zeroes);
  stats_.padding_bytes += zeroes->bytes;
  padding_in_flight_ = true;
  return true;
}

template <class Operation>
Duration LogWriter::time_unlocked(Lock& lock, Operation operation) {
  const Unlocked unlocked(lock);
  const Duration start = clock_.elapsed();
  operation();
  headway::note();
  return clock_.elapsed() - start;
}

const std::byte* LogWriter::staged(Pba place) const {
  if (const auto found = inheritance.blocks.find(place); found != inheritance.blocks.end()) {
    return found->second->data();
  }
  if (staged_.empty() || segments_[geometry_.segment_of(place)].written <= written_) return nullptr;
  for (const std::unique_ptr<Record>& record : staged_) {
    if (const std::byte* data = record->find(place)) return data;
  }
  return nullptr;
}

void LogWriter::fail(const std::exception& cause) noexcept {
  if (!failure_.empty()) return;
  // Short enough to need no allocation.
  failure_ = "out of memory";
  wrote_.notify_all();
  try {
    if (dynamic_cast<const std::bad_alloc*>(&cause) == nullptr) failure_ = cause.what();
    log(LogLevel::kError, fmt::format("the disk takes no more writes: {}", failure_));
  } catch (const std::bad_alloc&) {
    return;
  }
}

void LogWriter::throw_if_failed() const {
  if (!failure_.empty())
    throw Error(EIO, "the disk takes no more writes: {}; fix the cause and restart the server", failure_);
}

}  // namespace logdisk

#include "engine/log_writer.h"

#include <algorithm>

#include "engine/error.h"
#include "engine/logging.h"

namespace logdisk {
namespace {

// Each takes 512 KiB. A request that is let in may add ten more.
constexpr size_t kStagedRecords = 32;
constexpr size_t kRecordsPerAllocation = 4;

}  // namespace

LogWriter::LogWriter(Store& store, Clock& clock, const Geometry& geometry, Segments& segments, uint64_t image_id)
    : holes(segments),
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

void LogWriter::append(std::span<Entry> entries, std::span<const std::byte* const> data) {
  entries.front().flags |= kFirstOfRequest;
  entries.back().flags |= kLastOfRequest;
  auto next_data = data.begin();
  for (Entry& entry : entries) {
    if (open_ == nullptr) open_record();
    const bool has_data = entry.kind == EntryKind::kWrite;
    if (has_data) entry.operand = place_block().value;
    open_->add(entry, has_data ? *next_data++ : nullptr);
    const bool segment_full = geometry_.blocks_left(open_->end() - 1) == 1;
    if (segment_full || open_->data_blocks() == kRecordDataBlocks || open_->summary().entry_count == kSummaryEntries) {
      seal();
    }
  }
  segments_.set_cause(appended());
}

void LogWriter::close_filled() {
  holes.close_filled();
  for (const SegmentId segment : filled_) segments_.close(segment);
  filled_.clear();
}

void LogWriter::open_record() {
  if (!position_.after_next) position_.after_next = segments_.take();
  if (spare_.empty()) {
    Block* memory = memory_.emplace_back(make_bulk_blocks(kRecordsPerAllocation * Record::kBlocks)).get();
    for (size_t i = 0; i < kRecordsPerAllocation; ++i)
      spare_.push_back(std::make_unique<Record>(memory + i * Record::kBlocks));
  }
  open_ = staged_.emplace_back(std::move(spare_.back())).get();
  spare_.pop_back();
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
  if (open_ == nullptr) return;
  const SegmentId segment = geometry_.segment_of(position_.place);
  open_->finish(durable_, geometry_.disk_blocks, image_id_);
  length_.add(open_->summary());
  position_ = position_after(std::exchange(open_, nullptr)->summary(), geometry_);
  if (geometry_.segment_of(position_.place) != segment) filled_.push_back(segment);
}

bool LogWriter::write_sealed(Lock& lock) {
  throw_if_failed();
  if (!has_sealed() || padding_in_flight_) return false;
  write_claim(lock, false);
  return true;
}

bool LogWriter::staging_full() const { return staged_.size() >= kStagedRecords; }

void LogWriter::wait_for_staging(Lock& lock) {
  while (staging_full()) {
    if (!write_sealed(lock)) wrote_.wait(lock);
  }
}

void LogWriter::flush_until(Lock& lock, Asker asker, uint64_t store_sync) {
  const Sequence target = appended();
  for (throw_if_failed(); durable_ < target || store_syncs_done_ < store_sync; throw_if_failed()) {
    if (flushes_.running() && target <= flush_target_ && store_sync <= flush_store_sync_) {
      flushes_.join_running(lock, asker);
    } else {
      flushes_.join_next(lock, asker, [&] { lead_flush(lock); });
    }
  }
  segments_.on_durable(durable_);
}

void LogWriter::lead_flush(Lock& lock) {
  throw_if_failed();
  seal();
  close_filled();
  flush_target_ = appended();
  flush_store_sync_ = store_syncs_asked_;
  const bool only_log = flush_store_sync_ == store_syncs_done_;
  // A durable write covers only itself, so it can replace the sync only if nothing else awaits one.
  if (!has_sealed() || !write_claim(lock, only_log && claimed_ == durable_)) {
    wrote_.wait(lock, [&] { return written_ >= flush_target_ || !failure_.empty(); });
    throw_if_failed();
    const Duration time = run_unlocked(lock, [&] { store_.sync(); });
    // The time of a durable write includes its sync too.
    if (only_log) latest_cost_->time += time;
  }
  throw_if_failed();
  ++stats_.syncs;
  durable_ = flush_target_;
  store_syncs_done_ = flush_store_sync_;
}

// Returns whether it made the records durable.
bool LogWriter::write_claim(Lock& lock, bool may_be_durable) try {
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
  const bool padded = durable && store_.first_write_is_dear() && pad(batch, bytes);
  const Duration time =
      run_unlocked(lock, [&] { store_.write(batch, durable ? WriteMode::kDurable : WriteMode::kPlain); });
  if (padded) padding_in_flight_ = false;

  ++stats_.batches;
  stats_.batch_bytes += bytes;
  latest_cost_ = &stats_.costs[scattered ? 1 : 0];
  latest_cost_->blocks += data_blocks;
  latest_cost_->time += time;
  for (Record* record : records) record->written = true;
  for (; !staged_.empty() && staged_.front()->written; staged_.pop_front()) {
    spare_.push_back(std::move(staged_.front()));
    ++written_;
  }
  wrote_.notify_all();
  return durable;
} catch (const std::exception& cause) {
  // Nobody else would write the claimed records, and every flush would wait for them.
  fail(cause);
  throw;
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
Duration LogWriter::run_unlocked(Lock& lock, Operation operation) {
  try {
    const Unlocked unlocked(lock);
    const Duration start = clock_.elapsed();
    operation();
    return clock_.elapsed() - start;
  } catch (const std::exception& cause) {
    fail(cause);
  }
  throw_if_failed();
  return {};
}

const std::byte* LogWriter::staged(Pba place) const {
  if (staged_.empty() || segments_[geometry_.segment_of(place)].written <= written_) return nullptr;
  for (const std::unique_ptr<Record>& record : staged_) {
    if (const std::byte* data = record->find(place)) return data;
  }
  return nullptr;
}

void LogWriter::fail(const std::exception& cause) {
  if (!failure_.empty()) return;
  failure_ = cause.what();
  log(LogLevel::kError, fmt::format("the disk takes no more writes: {}", failure_));
  wrote_.notify_all();
}

void LogWriter::throw_if_failed() const {
  if (!failure_.empty())
    throw Error(EIO, "the disk takes no more writes: {}; fix the cause and restart the server", failure_);
}

}  // namespace logdisk

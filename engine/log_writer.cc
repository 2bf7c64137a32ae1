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
    : holes(segments), store_(store), clock_(clock), geometry_(geometry), segments_(segments), image_id_(image_id) {}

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
  segments_.mark_written(geometry_.segment_of(position_.place), position_.sequence);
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
  if (!has_sealed()) return false;
  write_claim(lock, false);
  return true;
}

bool LogWriter::staging_full() const { return staged_.size() >= kStagedRecords; }

void LogWriter::wait_for_staging(Lock& lock) {
  while (staging_full()) {
    if (!write_sealed(lock)) wrote_.wait(lock);
  }
}

void LogWriter::flush_until(Lock& lock, Sequence target, uint64_t store_sync) {
  // Group commit: whatever arrives while one flush runs is the next one's batch.
  for (throw_if_failed(); durable_ < target || store_syncs_done_ < store_sync; throw_if_failed()) {
    if (flushing_) {
      const bool covered = target <= flush_target_ && store_sync <= flush_store_sync_;
      flushed_[(stats_.syncs + (covered ? 0 : 1)) % 2].wait(lock);
    } else {
      lead_flush(lock);
    }
  }
  segments_.on_durable(durable_);
}

// If this throws, the log has failed and flushing_ no longer matters.
void LogWriter::lead_flush(Lock& lock) {
  flushing_ = true;
  seal();
  close_filled();
  const Sequence target = flush_target_ = appended();
  const uint64_t store_sync = flush_store_sync_ = store_syncs_asked_;
  // A durable write covers only itself, so it can replace the sync only if nothing else awaits one.
  const bool alone = claimed_ == durable_ && store_sync == store_syncs_done_;
  if (!has_sealed() || !write_claim(lock, alone)) {
    wrote_.wait(lock, [&] { return written_ >= target || !failure_.empty(); });
    throw_if_failed();
    run_unlocked(lock, [&] { store_.sync(); });
  }
  throw_if_failed();
  ++stats_.syncs;
  durable_ = target;
  store_syncs_done_ = store_sync;
  flushing_ = false;
  const uint64_t next = stats_.syncs;
  // Woken under the lock, each thread would only sleep again.
  const Unlocked unlocked(lock);
  // One of those not served leads the next flush. It goes first, so that the device does not idle.
  flushed_[next % 2].notify_one();
  flushed_[(next + 1) % 2].notify_all();
}

// Returns whether it made the records durable.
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
  const Duration time =
      run_unlocked(lock, [&] { store_.write(batch, durable ? WriteMode::kDurable : WriteMode::kPlain); });

  ++stats_.batches;
  stats_.batch_bytes += (records.size() + data_blocks) * kBlockBytes;
  stats_.costs[scattered ? 1 : 0].blocks += data_blocks;
  stats_.costs[scattered ? 1 : 0].time += time;
  for (Record* record : records) record->written = true;
  for (; !staged_.empty() && staged_.front()->written; staged_.pop_front()) {
    spare_.push_back(std::move(staged_.front()));
    ++written_;
  }
  wrote_.notify_all();
  return durable;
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
  for (std::condition_variable& waiters : flushed_) waiters.notify_all();
}

void LogWriter::throw_if_failed() const {
  if (!failure_.empty())
    throw Error(EIO, "the disk takes no more writes: {}; fix the cause and restart the server", failure_);
}

}  // namespace logdisk

// Appends requests to the log, writes them out, and makes them durable.
//
//   durable <= written <= sealed <= appended, in record numbers. Durable means in the store, not on a log device.
//
// It has no thread. Whoever needs records on the store writes them.
// Every sync of the store goes through flush() or flush_store(), one at a time, so a failure cannot be seen by one
// thread and missed by another. A failed write or sync is fatal; staged records then stay in memory for reads.
// The engine's lock guards everything.
#pragma once

#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <exception>
#include <functional>
#include <memory>
#include <new>
#include <span>
#include <string>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/log/committer.h"
#include "engine/log/group_commit.h"
#include "engine/log/holes.h"
#include "engine/log/inheritance.h"
#include "engine/log/padding.h"
#include "engine/log/record.h"
#include "engine/log/staging.h"
#include "engine/store/store.h"
#include "engine/tables/segments.h"

namespace logdisk {

class LogWriter {
 public:
  // Since the image was opened.
  struct Stats {
    uint64_t batches = 0;
    uint64_t batch_bytes = 0;
    uint64_t padding_bytes = 0;
    uint64_t syncs = 0;
    Effort appending;      // The batches that only appended.
    Effort filling_holes;  // The batches that filled at least one hole.
  };

  LogWriter(Store& store, Clock& clock, const Geometry& geometry, Segments& segments, uint64_t image_id);

  // Continues a log that is durable up to `end`, of which `replayed` lies after the checkpoint.
  void resume(const LogPosition& end, const LogLength& replayed, Run run);

  // Calls `visit(first, count)` for runs that cover every place that append() may give to the next `blocks` blocks.
  void for_each_upcoming(uint64_t blocks, uint64_t entries, const std::function<void(Pba, uint64_t)>& visit) const;
  // Allocates the staging memory for a request, so that a lack of it fails only that request.
  void reserve(uint64_t entries);
  // Stages one request, with the lock held throughout. Gives each kWrite entry its place; `data` has a block for each.
  void append(std::span<Entry> entries, std::span<const std::byte* const> data);
  // Call once the last request has been applied to the tables. From then on it outlives the process.
  void finish_request();
  // Ends the open record, so that position() lies after everything appended. Call only between requests.
  void seal();

  // Writes the sealed records that nobody is writing yet. Returns false if there are none, or padding is in flight.
  bool write_sealed(Lock& lock) REQUIRES(engine_lock);
  // Returns once staging has room for another request.
  void wait_for_staging(Lock& lock) REQUIRES(engine_lock);
  // Makes every appended request durable in the store.
  void flush(Lock& lock) REQUIRES(engine_lock) { flush_until(lock, Asker::kServer, 0); }
  // Like flush(), but a log device may stand in for the store, and other clients may be waited for.
  void flush_for_client(Lock& lock) REQUIRES(engine_lock);
  // Like flush(), but also makes durable every other write to the store that has completed.
  void flush_store(Lock& lock) REQUIRES(engine_lock) { flush_until(lock, Asker::kServer, ++store_syncs_asked_); }

  // The data at `place` if the store may not have it yet, else null.
  [[nodiscard]] const std::byte* staged(Pba place) const;

  // ---- These three are the only ways in which an error becomes fatal, so that every later write fails too.

  void fail(const std::exception& cause) noexcept;
  // Runs a change that cannot be undone half way, so any exception is fatal.
  template <class Change>
  void or_fail(Change change) {
    try {
      std::invoke(change);
    } catch (const std::exception& cause) {
      fail(cause);
      throw_if_failed();
    }
  }
  // Runs work that undoes itself after an Error, but not after std::bad_alloc. So only running out of memory is fatal.
  template <class Work>
  auto or_fail_without_memory(Work work) {
    try {
      return std::invoke(work);
    } catch (const std::bad_alloc& cause) {
      fail(cause);
      throw;
    }
  }
  void throw_if_failed() const;
  [[nodiscard]] const std::string& failure() const { return failure_; }

  [[nodiscard]] Sequence appended() const { return open_ != nullptr ? position_.sequence : position_.sequence - 1; }
  [[nodiscard]] Sequence durable() const { return durable_; }
  [[nodiscard]] const LogPosition& position() const { return position_; }
  [[nodiscard]] Run run() const { return run_; }
  [[nodiscard]] const LogLength& length() const { return length_; }
  [[nodiscard]] bool has_sealed() const { return claimed_ + 1 < position_.sequence; }
  [[nodiscard]] bool staging_full() const;
  [[nodiscard]] const Stats& stats() const { return stats_; }

  Holes holes;
  Staging staging;
  Committer committer;
  // These records precede position(), and count as durable. So they must be made so before anything is appended.
  Inheritance inheritance;

 private:
  void close_filled();
  void open_record();
  void end_record();
  Pba place_block();
  void flush_until(Lock& lock, Asker asker, uint64_t store_sync) REQUIRES(engine_lock);
  void lead_flush(Lock& lock) REQUIRES(engine_lock);
  bool write_claim(Lock& lock, bool may_be_durable) REQUIRES(engine_lock);
  bool pad(std::vector<Transfer>& batch, uint64_t bytes);
  template <class Operation>
  Duration time_unlocked(Lock& lock, Operation operation) REQUIRES(engine_lock);

  Store& store_;
  Clock& clock_;
  const Geometry& geometry_;
  Segments& segments_;
  const uint64_t image_id_;
  Run run_{};
  Stats stats_;

  LogPosition position_{};                      // Of the open record, or of the next one.
  std::deque<std::unique_ptr<Record>> staged_;  // The records after written_, in order.
  Record* open_ = nullptr;
  std::vector<SegmentId> filled_;
  Sequence claimed_;  // Some thread is writing, or has written, every record up to this one.
  Sequence written_;
  Sequence durable_;
  uint64_t store_syncs_asked_ = 0;
  uint64_t store_syncs_done_ = 0;
  std::condition_variable wrote_;
  GroupCommit flushes_;
  Sequence flush_target_;  // What the running flush covers.
  uint64_t flush_store_sync_ = 0;
  Padding padding_;
  bool padding_in_flight_ = false;  // The zeroes cover the places of later records, which must wait for them.
  Effort* latest_cost_ = &stats_.appending;
  std::string failure_;
  LogLength length_;
};

}  // namespace logdisk

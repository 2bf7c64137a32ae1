#include "recovery/roll_forward.h"

#include <fmt/core.h>

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/log/inheritance.h"
#include "engine/recovery_access.h"
#include "engine/store/store.h"
#include "engine/tables/tables.h"
#include "recovery/header.h"
#include "recovery/log_device_keeper.h"
#include "recovery/staged_tail.h"

namespace logdisk {
namespace {

// An entry for a range can need hundreds of pages that it leaves clean, and those must not pile up. And the pages for a
// new or grown volume can be named only once it is described.
bool ends_run(EntryKind kind) {
  return kind == EntryKind::kPrune || kind == EntryKind::kRestore || kind == EntryKind::kHandDown ||
         kind == EntryKind::kDescribe;
}

// Applies entries in long runs, so that their pages come in batches of reads rather than one by one.
void replay(RecoveryAccess& engine, Lock& lock, const Tail& tail) REQUIRES(engine_lock) {
  constexpr size_t kRunEntries = 32768;
  Tables& tables = engine.tables();
  std::vector<Entry> run;
  const auto apply_run = [&]() REQUIRES(engine_lock) {
    tables.pages.load(lock, [&] { tables.touch(run); });
    for (const Entry& entry : run) tables.apply(entry);
    tables.evict();
    run.clear();
  };
  tables.versions.use_free_list(true);
  for_each_committed(tail, [&](const Entry& entry) REQUIRES(engine_lock) {
    run.push_back(entry);
    if (run.size() == kRunEntries || ends_run(entry.kind)) apply_run();
  });
  apply_run();
  tables.versions.use_free_list(false);
}

// Keeps the tail's segments from being reused before a checkpoint: the next recovery may read these records again, even
// those of a request that never ended.
void protect_tail(RecoveryAccess& engine, const Tail& tail) REQUIRES(engine_lock) {
  const auto protect = [&](Pba place, Sequence record) REQUIRES(engine_lock) {
    if (!engine.geometry().contains(place)) throw damaged("a log entry points outside the store");
    engine.tables().segments.mark_written(engine.geometry().segment_of(place), record);
  };
  for (const TailRecord& record : tail.records) {
    protect(record.position.place, record.position.sequence);
    for (const Entry& entry : record.entries) {
      if (entry.kind == EntryKind::kWrite) protect(entry.place(), record.position.sequence);
    }
  }
}

std::vector<SegmentId> open_segments(const RecoveryAccess& engine, const LogPosition& end) REQUIRES(engine_lock) {
  std::vector<SegmentId> open{engine.geometry().segment_of(end.place), end.next};
  if (end.after_next) open.push_back(end.after_next);
  for (const Pba cursor : engine.tables().totals.cursors) {
    if (!cursor) continue;
    if (!engine.geometry().contains(cursor)) throw damaged("the cleaner's position lies outside the store");
    open.push_back(engine.geometry().segment_of(cursor));
  }
  return open;
}

// Returns nothing if an acknowledged change may be lost.
std::optional<Inheritance> inherit(Tail& tail, const Header& header, Annex& annex) {
  const Lineage& lineage = header.root().lineage;
  if (lineage.staging == 0) return Inheritance();
  // A repair starts the log anew, and keeps the rest of the root.
  if (lineage.store != annex.store_id() || lineage.repairs != header.root().totals.repairs) return std::nullopt;
  const std::unique_ptr<SharedMemory> memory = annex.open_memory(lineage.staging, lineage.user);
  return memory ? continue_tail(tail, *memory, header) : std::nullopt;
}

}  // namespace

Header begin_recovery(Store& store, const std::string& name) {
  store.sync();
  return read_header(store, name);
}

bool roll_forward(Engine& owner, const Header& header, Annex& annex, LogDeviceKeeper& log_device, uint32_t nonce) {
  RecoveryAccess engine(owner);
  Tail tail = read_tail(engine.store(), header);
  if (tail.unreadable_end) {
    throw unreadable(fmt::format("the log cannot be read at byte {}", byte_offset(tail.unreadable_end)));
  }
  if (tail.broken) {
    throw damaged(fmt::format("log record {}, at byte {}, is bad although it was durable", tail.end.sequence.value,
                              byte_offset(tail.end.place)));
  }
  if (tail.unverified) {
    throw unreadable(
        fmt::format("the last writes cannot be verified, since byte {} cannot be read", byte_offset(tail.unverified)));
  }
  // Shared memory has all that the log device has, and the writes that were not flushed too.
  std::optional<Inheritance> staged = inherit(tail, header, annex);
  Inheritance inheritance = staged ? std::move(*staged) : log_device.continue_tail(tail, header);
  Lock lock(engine.mutex());
  engine.inheritance() = std::move(inheritance);
  replay(engine, lock, tail);
  protect_tail(engine, tail);
  engine.resume_log(tail.end, tail.length, {tail.last_run + 1, nonce});
  engine.tables().segments.settle(open_segments(engine, tail.end), header.root().log.sequence);
  return staged.has_value() && !log_device.gave_up();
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

// The engine's state, and the gate through which every change passes: admit(), then commit().
// Private to engine/. Other folders go through engine.h, cleaner_access.h or recovery_access.h.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <span>

#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/demand.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/healer.h"
#include "engine/log/checkpoint_schedule.h"
#include "engine/log/log_writer.h"
#include "engine/store/base.h"
#include "engine/store/store.h"
#include "engine/tables/room.h"
#include "engine/tables/tables.h"

namespace logdisk {

// Statistics since the image was opened. The `_written` fields are in bytes.
struct Counters {
  uint64_t bad_blocks = 0;
  uint64_t healed_blocks = 0;
  uint64_t bad_copies = 0;  // Blocks in the cache that failed their checksum.
  uint64_t early_reads = 0;
  uint64_t client_written = 0;
  uint64_t checkpoint_written = 0;
  uint64_t cleaner_written = 0;
  uint64_t checkpoints = 0;
  Duration waited{};
};

struct Core {
  Core(Store& opened, Clock& time, Background& upper, const Geometry& sizes, const Root& root,
       const EngineOptions& options);

  // Returns true if the demand can be met in this hold of the lock. Otherwise it waits, with the lock released, and
  // returns false: the caller must then look at the tables again.
  bool admit(Lock& lock, const Demand& demand) REQUIRES(engine_lock);
  // Like admit() above, but also loads the table pages that applying `entries` needs, and sets their kUnindexed flag.
  bool admit(Lock& lock, const Demand& demand, std::span<Entry> entries) REQUIRES(engine_lock);
  // Appends a request without data to the log, and applies it to the tables. admit() must have returned true.
  void commit(std::span<Entry> entries) REQUIRES(engine_lock);
  // Like commit(), for a request with a block in `data` for each kWrite entry. It loads no pages, so admit() must have
  // been given the entries.
  void commit_loaded(std::span<Entry> entries, std::span<const std::byte* const> data) REQUIRES(engine_lock);

  // Says what keeps the demand from being met now. If only host space is missing, it tries to allocate that first.
  Shortage shortage(const Demand& demand) REQUIRES(engine_lock);
  // Tries to have `count` free segments with host space, beyond those that the next checkpoint needs.
  // `new_pages` are table pages yet to be made before that checkpoint. Returns how many such segments there are.
  uint64_t provision(uint64_t count, uint64_t new_pages = 0) REQUIRES(engine_lock);
  [[nodiscard]] bool checkpoint_due() const REQUIRES(engine_lock) { return schedule.due(room.spare_blocks()); }

  // Lists a block of the volume or of an origin as damaged, and wakes the checkpoint thread to save the list.
  void note_damage(Lba lba, Pba place) REQUIRES(engine_lock);

  // Runs `change` with the lock released. If it throws, the error is fatal.
  void change_store(Lock& lock, const std::function<void(Store&)>& change) REQUIRES(engine_lock);
  // Releases the lock for an instant. The simulator runs other operations then.
  void interleave(Lock& lock) REQUIRES(engine_lock);
  // Lets other threads have the lock, in a long loop that does no I/O. It sleeps now and then, because a thread that
  // merely unlocked would have the lock again before any waiter woke.
  void yield(Lock& lock) REQUIRES(engine_lock);

  EngineMutex mutex;
  Store& store;
  Clock& clock;
  Background& background;
  Healer* const healer;  // May be null.
  Doorbells bells;
  const uint64_t image_id;
  std::atomic<uint64_t> early_readers = 0;  // The instances of EarlyReads that have reads.

  Geometry geometry GUARDED_BY(engine_lock);
  Tables tables GUARDED_BY(engine_lock);
  Room room GUARDED_BY(engine_lock);
  LogWriter log GUARDED_BY(engine_lock);
  CheckpointSchedule schedule GUARDED_BY(engine_lock);
  Counters counters GUARDED_BY(engine_lock);
  // Null if the image has none.
  std::shared_ptr<Base> base GUARDED_BY(engine_lock);
  // The table pages that were promised to the rollback under way. Not known after a restart.
  std::optional<uint64_t> rollback_pages GUARDED_BY(engine_lock);

  // Set if applying a request failed half way. Live blocks then have old or new contents; past versions may be wrong.
  bool past_in_doubt GUARDED_BY(engine_lock) = false;

  // The cleaner is woken when there are fewer free segments or holes than these.
  uint64_t wanted_segments GUARDED_BY(engine_lock) = 0;
  uint64_t wanted_holes GUARDED_BY(engine_lock) = 0;
  // The free segments that the cleaner's running step has yet to take. No request may use them.
  uint64_t cleaner_segments GUARDED_BY(engine_lock) = 0;

 private:
  [[nodiscard]] bool indexes(const Demand& demand) const REQUIRES(engine_lock) {
    return demand.indexed && room.may_index(demand.new_blocks);
  }
  [[nodiscard]] Shortage lack_of_capacity(const Demand& demand, uint64_t new_pages) const REQUIRES(engine_lock);
  void touch(std::span<const Entry> entries) REQUIRES(engine_lock);

  Duration yielded_ GUARDED_BY(engine_lock){};
  std::multiset<uint64_t> awaited_segments_ GUARDED_BY(engine_lock);  // The free segments each waiting request needs.
};

}  // namespace logdisk

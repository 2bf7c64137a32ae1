// The parts of one open disk that share a lock, and the gate through which every change passes.
//
// Lock order: the cleaner's turn, Checkpointer's mutex, Engine::mutex, then doorbells and the store.
// Engine::mutex guards all of Engine. It is not held for I/O, except to read a table page that was not
// prefetched and to allocate host space.
#pragma once

#include "engine/checkpoint_schedule.h"
#include "engine/log_writer.h"
#include "engine/tables.h"

namespace logdisk {

// What a request needs before it may be logged.
struct Demand {
  uint64_t log_blocks = 0;    // Data blocks to append.
  uint64_t new_blocks = 0;    // By how much it raises the blocks that must be kept.
  uint64_t new_versions = 0;  // The most past versions it can add.
  bool refusable = true;      // False for a step of something whose room was checked as a whole.

  // The free segments it needs. Trims and other requests without data may use half of the reserve,
  // since they must work on a full store.
  [[nodiscard]] uint64_t segments(const Geometry& geometry) const {
    return geometry.segments_for(log_blocks) + (log_blocks > 0 ? kReserveSegments : kReserveSegments / 2);
  }
};

enum class Shortage {
  kNone,
  kCapacity,    // Too much is live or pinned: ENOSPC, unless history gives way.
  kCheckpoint,  // The tail or the dirty pages are at their limit.
  kSegments,    // It fits, but the cleaner must free a segment first.
};

// The seam to the work that layers above do on the engine's behalf.
class Background {
 public:
  virtual ~Background() = default;
  // Works or waits to relieve the shortage that the demand meets, or throws ENOSPC.
  virtual void make_room(Lock& lock, const Demand& demand) = 0;
  // Called without the lock, at places where other threads' work could intervene. Simulations intervene here.
  virtual void interleave() {}
};

// Since the image was opened, in bytes unless named otherwise.
struct Counters {
  std::atomic<uint64_t> bad_blocks = 0;
  uint64_t bad_copies = 0;  // In the cache.
  uint64_t client_written = 0;
  uint64_t checkpoint_written = 0;
  uint64_t cleaner_written = 0;
  uint64_t checkpoints = 0;
  Duration waited{};
};

struct Engine {
  // Describes the disk as of `root`. Recovery must roll it forward before anyone else uses it.
  Engine(Store& opened, Clock& time, Background& upper, const Geometry& sizes, const Root& root, uint64_t cache_bytes);

  // Returns true if the demand can be met now. Otherwise it waits, with the lock released, and returns false:
  // the caller must look at the tables again.
  bool admit(Lock& lock, const Demand& demand);
  // Logs a request and applies it, all in one hold of the lock. It must have been admitted in the same hold.
  void commit(std::span<Entry> entries, std::span<const std::byte* const> data = {});
  // For a client.
  void flush();

  // Also takes host space for the demand, if that is all it lacks.
  Shortage shortage(const Demand& demand);
  // Tries to have `count` segments ready beyond those that the next checkpoint needs. Returns how many there are.
  uint64_t provision(uint64_t count, uint64_t new_pages = 0);
  // The most blocks that can be kept, live and pinned.
  [[nodiscard]] uint64_t capacity_blocks(bool with_points) const;
  [[nodiscard]] uint64_t capacity_blocks() const { return capacity_blocks(!tables.catalog.points().empty()); }
  [[nodiscard]] uint64_t spare_blocks() const { return excess(capacity_blocks(), tables.segments.used_blocks()); }
  [[nodiscard]] bool has_room_for_versions(uint64_t count) const;
  [[nodiscard]] bool checkpoint_due() const { return schedule.due(spare_blocks()); }

  // Runs a change to the store with the lock released. If it fails, the failure sticks.
  void change_store(Lock& lock, const std::function<void()>& change);
  void interleave(Lock& lock);
  // For long loops that do no I/O. Merely unlocking would let them take the lock back before any waiter woke.
  void yield(Lock& lock);

  std::mutex mutex;
  Store& store;
  Clock& clock;
  Background& background;
  const uint64_t image_id;
  Geometry geometry;
  Tables tables;
  LogWriter log;
  CheckpointSchedule schedule;
  uint64_t free_pairs = 0;  // Places for new table pages in segments that the tables already own.
  Counters counters;

  // For the threads that write the log, checkpoint and clean.
  Doorbell log_bell;
  Doorbell checkpoint_bell;
  Doorbell cleaner_bell;
  // The cleaner is called when there are fewer than these.
  uint64_t wanted_segments = 0;
  uint64_t wanted_holes = 0;

 private:
  Duration yielded_{};
  std::multiset<uint64_t> awaited_segments_;  // What each waiting write needs.

  [[nodiscard]] uint64_t most_splits(uint64_t new_versions) const;
  [[nodiscard]] uint64_t segments_owed(uint64_t new_pages) const;
};

}  // namespace logdisk

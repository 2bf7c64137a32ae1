// The engine as disk/ sees it: operations and figures, but no table, log or store.
// cleaner_access.h and recovery_access.h give the cleaner and recovery more. The state itself is in Core (core.h).
//
// An operation that throws either leaves the state as it was, or makes the error fatal: every later write then fails
// until the image is opened again. A failed read is never fatal, because a request reads every table page that it
// needs before it is logged.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/doorbell.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/cuts.h"
#include "engine/demand.h"
#include "engine/figures.h"
#include "engine/format/block_range.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/healer.h"
#include "engine/points.h"
#include "engine/rollback.h"
#include "engine/volumes.h"

namespace logdisk {

class Base;
struct Bridging;
struct Core;
class Store;

struct EngineOptions {
  uint64_t cache_bytes = 0;
  bool moves_keep_age = false;  // Whether a block that the cleaner moves keeps its old segment's age.
  std::shared_ptr<Base> base;
  Healer* healer = nullptr;
};

// Whether blocks that a read fetches from the store are kept in the cache.
enum class Caching { kKeep, kPass };

// The engine rings these when the background thread of that name has work.
struct Doorbells {
  Doorbell log;
  Doorbell checkpoint;
  Doorbell cleaner;
};

class Engine {
 public:
  // Describes the disk as of the checkpoint `root`. Call roll_forward() before anything else.
  Engine(Store& store, Clock& clock, Background& background, const Geometry& geometry, const Root& root,
         const EngineOptions& options);
  ~Engine();

  // ---- Reading. Every block of the store is verified, and a bad one throws EIO unless a Healer has a copy.

  // Any offset and length within the disk. Returns whether a block had to come from the store.
  bool read(View view, uint64_t offset, std::span<std::byte> buffer) EXCLUDES(engine_lock);
  // Reads whole blocks, up to kAtomicBytes, as they were at one moment. Returns that moment.
  Moment read_blocks(View view, Lba first, std::span<Block> blocks, Caching caching) EXCLUDES(engine_lock);
  // Like read_blocks(), for any blocks.
  void read_listed(View view, std::span<const Lba> lbas, std::span<Block> blocks, Caching caching, Bridging bridging)
      EXCLUDES(engine_lock);
  // The range's uncached blocks that lie in short runs, in the store's order.
  std::vector<Lba> scattered_blocks(View view, ByteRange range) EXCLUDES(engine_lock);
  // Drops the blocks from the cache.
  void uncache(View view, std::span<const Lba> lbas) EXCLUDES(engine_lock);
  // The present limit on cached blocks, which is what the tables leave of the cache.
  uint64_t block_cache_bytes() EXCLUDES(engine_lock);
  // Throws if no block of the view can be read at present, so that a failed read says nothing about its block.
  void require_readable(View view) EXCLUDES(engine_lock);
  // What the map has for each block, up to kAtomicBytes. A place may be reused at any time; a checksum stays true.
  std::vector<Mapping> mappings(View view, Lba first, uint64_t count) EXCLUDES(engine_lock);
  // Whether blocks that read_blocks() read at moment `read` are unchanged. Throws EIO if the view's point is gone.
  bool is_current(View view, const BlockRange& range, Moment read) EXCLUDES(engine_lock);
  // Brings a range into the cache, or as much of its start as fits.
  void prefetch(View view, uint64_t offset, uint64_t bytes) EXCLUDES(engine_lock);
  // Says which parts of a range have data, from its start until the range ends or there are `most` extents.
  std::vector<Extent> extents(View view, uint64_t offset, uint64_t bytes, size_t most) EXCLUDES(engine_lock);

  // ---- Changing a volume. On return the change is visible to reads, and its space is reserved.
  // Up to kAtomicBytes are one request in the log. More are several requests, in ascending order.

  void write(uint64_t offset, std::span<const std::byte> data, VolumeId volume = kMainDisk) EXCLUDES(engine_lock);
  // Zeroes a range. Whole blocks are unmapped, so this serves for trimming too.
  void zero(uint64_t offset, uint64_t bytes, VolumeId volume = kMainDisk) EXCLUDES(engine_lock);
  // Copies the next piece of the base into the store, which changes no view. Returns false if there is no base any
  // more.
  bool flatten_some() EXCLUDES(engine_lock);
  // A client's flush: makes every change so far durable, on the log device if there is one. It may wait for other
  // clients to join (group commit).
  void flush() EXCLUDES(engine_lock);
  // Throttles a writer: sleeps for `time`, and adds that to Traffic::waited.
  void hold_up_writer(Duration time) EXCLUDES(engine_lock);
  // The log thread's loop: writes full records, and flushes when no client does, until `stopping` is set.
  void write_behind(const std::atomic<bool>& stopping) EXCLUDES(engine_lock);

  // ---- For work of several steps that must see one state. Lock this mutex to call what REQUIRES(engine_lock).

  EngineMutex& mutex();
  Points& points() { return points_; }
  Volumes& volumes() { return volumes_; }
  [[nodiscard]] const Volumes& volumes() const { return volumes_; }
  Rollback& rollback() { return rollback_; }
  Cuts& cuts() { return cuts_; }

  // Returns true if the demand can be met in this hold of the lock. Otherwise it waits, with the lock released, and
  // returns false: the caller must then look at the state again. Throws ENOSPC if waiting cannot help.
  bool admit(Lock& lock, const Demand& demand) REQUIRES(engine_lock);
  // Says what keeps the demand from being met now. If only host space is missing, it tries to allocate that first.
  Shortage shortage(const Demand& demand) REQUIRES(engine_lock);
  // Gets host space for the header, the open and table segments and the inheritance. Returns false if the host is full.
  [[nodiscard]] bool allocate_parts_in_use() REQUIRES(engine_lock);
  // Makes every change so far durable in the store, without waiting for clients to join the flush.
  void flush_now(Lock& lock) REQUIRES(engine_lock);
  void throw_if_failed() const REQUIRES(engine_lock);
  // Makes `cause` the fatal error, unless there already is one.
  void stop_writes(const std::exception& cause) REQUIRES(engine_lock);

  // ---- Statistics and status

  [[nodiscard]] Geometry geometry() const REQUIRES(engine_lock);
  [[nodiscard]] Space space() const REQUIRES(engine_lock);
  [[nodiscard]] Traffic traffic() const REQUIRES(engine_lock);
  [[nodiscard]] Commits commits() const REQUIRES(engine_lock);
  [[nodiscard]] bool log_device_failed() const REQUIRES(engine_lock);
  [[nodiscard]] Damage damage() const REQUIRES(engine_lock);
  [[nodiscard]] const BaseItem& base_item() const REQUIRES(engine_lock);
  // Null if the image has none.
  [[nodiscard]] std::shared_ptr<Base> base() const REQUIRES(engine_lock);
  [[nodiscard]] uint16_t repairs() const REQUIRES(engine_lock);
  // Of the main disk.
  [[nodiscard]] uint16_t rollbacks() const REQUIRES(engine_lock);
  [[nodiscard]] LogPosition log_end() const REQUIRES(engine_lock);
  // Whether acknowledged changes would outlive this process.
  [[nodiscard]] bool staging_is_shared() const REQUIRES(engine_lock);
  // Whether the disk has changes of a dead server that the store lacks.
  [[nodiscard]] bool has_inheritance() const REQUIRES(engine_lock) { return inherited_bytes() > 0; }
  [[nodiscard]] uint64_t inherited_bytes() const REQUIRES(engine_lock);
  // The segments after the header, in groups of `group_segments`.
  [[nodiscard]] std::vector<SegmentGroup> segment_groups(uint64_t group_segments) const REQUIRES(engine_lock);
  [[nodiscard]] uint64_t cached_bytes() const REQUIRES(engine_lock);
  // The cause of the fatal error, or empty if there has been none.
  [[nodiscard]] const std::string& failure() const REQUIRES(engine_lock);
  [[nodiscard]] bool checkpoint_due() const REQUIRES(engine_lock);
  // Whether writers must wait for a checkpoint.
  [[nodiscard]] bool checkpoint_overdue() const REQUIRES(engine_lock);

  [[nodiscard]] uint64_t image_id() const;
  [[nodiscard]] bool writable() const;
  // The host space that the store occupies. Finding out may need I/O.
  [[nodiscard]] uint64_t host_bytes() const EXCLUDES(engine_lock);
  Clock& clock();
  Doorbells& bells();

 private:
  friend class CleanerAccess;
  friend class EarlyReads;
  friend class RecoveryAccess;
  friend struct TestAccess;

  std::unique_ptr<Core> core_;
  Points points_;
  Volumes volumes_;
  Rollback rollback_;
  Cuts cuts_;
};

}  // namespace logdisk

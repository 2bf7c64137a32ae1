// Writes checkpoints while clients keep writing.
//
//  1. Freeze the dirty pages and the log's position, at one instant.
//  2. Write the pages, and sync them together with the log up to that position.
//  3. Write one root and sync; then the other, and sync.
//  4. Only now release what the previous checkpoint needed.
//
// One root is whole at every instant, and neither ever describes space that was released.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/mutex.h"
#include "engine/base/sizes.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/recovery_access.h"
#include "engine/store/annex.h"
#include "recovery/header.h"

namespace logdisk {

class Checkpointer {
 public:
  Checkpointer(Engine& engine, const Header& header);

  // Makes all copies of the header agree, stores the inheritance, erases a torn record, and raises the format version.
  // It must come before any other write after opening.
  void mend() EXCLUDES(engine_lock);
  // Stages in `memory` from now on. Call it after mend(), and before the first change.
  void stage_in(std::unique_ptr<SharedMemory> memory) EXCLUDES(engine_lock);
  // Writes the last checkpoint's root again, with another lineage. This needs no free space.
  void save_lineage(const Lineage& lineage) EXCLUDES(engine_lock);

  // Waits for any running checkpoint, then writes one if `wanted` says so. `wanted` runs under the engine's lock.
  bool run_if(const std::function<bool()>& wanted) EXCLUDES(engine_lock);
  bool run_if_changed() EXCLUDES(engine_lock);
  // Whether the known damage differs from what the last checkpoint lists.
  bool has_unsaved_damage() EXCLUDES(engine_lock);
  // Grows the disk or the store. The new sizes take effect only once a checkpoint has made them durable.
  void grow(const SizeRequest& request) EXCLUDES(engine_lock);
  // Packs the tables' pages and gives back the segments that this empties, if there are at least `least_segments`.
  // If `least_segments` is zero, it always checkpoints dirty pages first, which may free some. Returns whether it gave
  // any segment back.
  bool shrink_tables(uint64_t least_segments) EXCLUDES(engine_lock);

  std::vector<std::string> header_damage() EXCLUDES(engine_lock);
  [[nodiscard]] uint32_t format_version() const { return format_version_; }

 private:
  void run(Lock& lock, const Geometry& geometry) REQUIRES(mutex_, engine_lock);
  void save_tables() REQUIRES(mutex_, engine_lock);
  void write(Lock& lock, const Geometry& geometry) REQUIRES(mutex_, engine_lock);
  void write_roots(Lock& lock, Header& next) REQUIRES(mutex_, engine_lock);
  void vacate(Lock& lock, const std::set<SegmentId>& segments) REQUIRES(mutex_, engine_lock);
  [[nodiscard]] Root describe(const Geometry& geometry) const REQUIRES(mutex_, engine_lock);

  RecoveryAccess engine_;
  std::atomic<uint32_t> format_version_;
  const Block first_superblock_;  // Only its format version ever changes.
  Mutex mutex_;                   // Held for the whole of a checkpoint, so that one runs at a time.
  Header header_ GUARDED_BY(mutex_);
  bool mended_ GUARDED_BY(mutex_) = false;
  // Segments that the tables give back once a checkpoint has recorded that they are empty.
  std::vector<SegmentId> leaving_ GUARDED_BY(mutex_);
  // The surplus table segments that the last packing could not free.
  uint64_t stubborn_segments_ GUARDED_BY(mutex_) = 0;
};

}  // namespace logdisk

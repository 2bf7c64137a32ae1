// Admission: what a request needs before it may be logged, what can be lacking, and who is asked to supply it.
#pragma once

#include <cstdint>

#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/format/geometry.h"

namespace logdisk {

struct Demand {
  uint64_t log_blocks = 0;    // The data blocks that the request appends.
  uint64_t new_blocks = 0;    // The net growth in blocks that are live or pinned.
  uint64_t new_versions = 0;  // The most past versions that it can add.
  uint64_t new_pages = 0;     // Other new table pages, beyond Room::kPageMargin.
  bool indexed = true;        // Whether its past versions go into the death index, if that has room.
  bool dispensable = false;   // Whether it should fail rather than cost a recovery point.
  VolumeId volume;            // Whose quota the new blocks count against.
  bool restores = false;      // Whether it is a step of the rollback that is under way.

  // The free segments that the request needs. Trims and other requests without data may use half of the cleaner's
  // reserve, since they must work on a full store.
  [[nodiscard]] uint64_t segments(const Geometry& geometry) const {
    return geometry.segments_for(log_blocks) + (log_blocks > 0 ? kReserveSegments : kReserveSegments / 2);
  }
};

enum class Shortage {
  kNone,
  kQuota,       // The volume has its quota of blocks. The request gets ENOSPC, unless its recovery points free enough.
  kRollback,    // The request may take room that a rollback under way was promised, so that must go first.
  kCapacity,    // Too much is live or pinned. The request gets ENOSPC, unless dropping recovery points frees enough.
  kCheckpoint,  // The log's tail or the dirty pages are at their limit, so a checkpoint must come first.
  kSegments,    // The request fits, but the cleaner must free a segment first.
  kHoles,       // The holes that its data should fill await a flush. Appending instead would cost cleaning later.
  kNoHoles,     // The cleaner is late with more holes. Appending instead would cost cleaning too.
};

// The engine's only way to call the layers above it. OpenImage implements it.
class Background {
 public:
  virtual ~Background() = default;
  // Works or waits until the demand's shortage may have passed, or throws ENOSPC.
  virtual void make_room(Lock& lock, const Demand& demand) REQUIRES(engine_lock) = 0;
  // Called wherever another thread's work could come in between. The simulator runs other operations here.
  virtual void interleave() EXCLUDES(engine_lock) {}
};

}  // namespace logdisk

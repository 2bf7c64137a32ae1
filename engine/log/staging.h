// The memory that holds records until the store has them. If it is shared, it outlives a killed server, and
// recovery/staged_tail.h continues the log from it. The engine's lock guards everything.
//
// Shared memory has a StagingHead in its first block, and a slot of Record::kBlocks for each record from kFirstSlot on.
// The server can die between any two instructions. So each field of the head changes in one store, after what it
// vouches for is complete.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/log/record.h"
#include "engine/store/annex.h"

namespace logdisk {

struct StagingHead {
  // Raise this when the layout changes, since the next server may be of another release.
  static constexpr uint64_t kLayout = 0x0001'4547'4154'5344;
  static constexpr uint64_t kFirstSlot = kHugePageBytes / kBlockBytes;

  uint64_t layout;  // Zero if the memory does not have every acknowledged request.
  uint64_t slots;
  LogMark applied;      // No later request has been acknowledged.
  Sequence written;     // The store has taken every record up to this one.
  uint64_t checkpoint;  // The store has a root of at least this number.
};

class Staging {
 public:
  static constexpr size_t kSlotsPerChunk = 4;

  // Stages in `memory` from now on. The store must have every record so far, of which `last` is the last.
  void share(std::unique_ptr<SharedMemory> memory, Sequence last, uint64_t checkpoint);
  // Whether the next server could continue from it.
  [[nodiscard]] bool outlives_process() const { return is_shared() && !shared_->is_removed(); }

  // Allocates, so that take() can give `count` records.
  void reserve(size_t count);
  std::unique_ptr<Record> take();
  // Takes back a record that the store has, like all before it.
  void release(std::unique_ptr<Record> record);

  void note_applied(const Record& last);
  void note_checkpoint(uint64_t number);

 private:
  [[nodiscard]] bool is_shared() const { return head_ != nullptr; }
  Block* allocate_chunk();
  void stop_sharing();

  std::unique_ptr<SharedMemory> shared_;
  StagingHead* head_ = nullptr;
  std::vector<Blocks> private_;
  std::vector<std::unique_ptr<Record>> spare_;
  size_t slots_ = 0;
};

}  // namespace logdisk

// The statistics that the engine reports. They are copies, so holding one needs no lock.
#pragma once

#include <cstdint>
#include <string>

#include "engine/base/clock.h"
#include "engine/base/types.h"

namespace logdisk {

// What the store holds.
struct Space {
  uint64_t live_blocks = 0;      // Of all volumes, and of the remnants that clones read.
  uint64_t used_blocks = 0;      // The live blocks, and those that only points and forks keep.
  uint64_t capacity_blocks = 0;  // Writes get ENOSPC once used_blocks would pass this.
  uint64_t garbage_blocks = 0;   // Dead blocks in the segments that may be cleaned.
  uint64_t crc_blocks = 0;       // Used blocks that still have the checksum of format version 1.
  uint64_t written_blocks = 0;   // By clients, since the image was created.

  uint64_t header_segments = 0;
  uint64_t table_segments = 0;
  uint64_t surplus_table_segments = 0;  // Packing the tables' pages could free these.
  uint64_t touched_segments = 0;        // High-water mark: later segments have never been used.
  uint64_t free_segments = 0;
  uint64_t available_segments = 0;  // The free ones, less those for which a full host has no space.
  uint64_t dying_segments = 0;      // Empty, and free after the next flush.
  uint64_t recent_segments = 0;     // In the log's tail, so they cannot be cleaned before the next checkpoint.
  uint64_t stuck_segments = 0;      // The cleaner could not read them, or get host space for them.
  bool host_full = false;

  [[nodiscard]] uint64_t pinned_blocks() const { return excess(used_blocks, live_blocks); }
  [[nodiscard]] uint64_t spare_blocks() const { return excess(capacity_blocks, used_blocks); }
};

// What the engine has done since the image was opened.
struct Traffic {
  uint64_t client_bytes = 0;  // Written by clients.
  // Written to the store, by cause.
  uint64_t log_bytes = 0;
  uint64_t padding_bytes = 0;
  uint64_t cleaner_bytes = 0;
  uint64_t checkpoint_bytes = 0;

  uint64_t hole_bytes = 0;  // The data in log batches that filled at least one hole.
  uint64_t batches = 0;
  uint64_t syncs = 0;
  uint64_t checkpoints = 0;
  uint64_t early_reads = 0;    // Reads of the store that began before their request was served.
  uint64_t bad_blocks = 0;     // Reads, by clients or the cleaner, that met a damaged block.
  uint64_t healed_blocks = 0;  // Damaged blocks that were rewritten from a replica.
  Duration waited{};           // The time that writers were held up for lack of space.
};

// The use of the log device. The counts are since the image was opened.
struct Commits {
  bool active = false;
  std::string failure;      // Why the device is no longer used, or empty.
  uint64_t used_bytes = 0;  // By commits that the store lacks.
  Duration lag{};           // The age of the oldest of those.
  uint64_t count = 0;
  uint64_t written_bytes = 0;
  uint64_t passed_on = 0;  // Left to the store, although the device worked.
};

// The damage that is known, and has not been healed.
struct Damage {
  uint64_t blocks = 0;
  bool more = false;  // More blocks were met than could be listed, and no check has counted them since.
  bool in_tables = false;

  [[nodiscard]] bool any() const { return blocks > 0 || more || in_tables; }
};

// Neighbouring segments, summed up.
struct SegmentGroup {
  uint64_t data_segments = 0;  // The segments that hold no tables, free ones included.
  uint64_t free_segments = 0;
  uint64_t used_blocks = 0;
};

}  // namespace logdisk

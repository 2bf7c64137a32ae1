// Finds the log's tail: the records after a checkpoint that belong to the disk.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/log/record.h"
#include "engine/store/store.h"
#include "recovery/header.h"

namespace logdisk {

struct TailRecord {
  LogPosition position;
  std::vector<Entry> entries;
  LogLength length_before;
};

struct Tail {
  std::vector<TailRecord> records;
  LogPosition end;
  LogLength length;
  uint32_t last_run = 0;
  // The record at `end` is bad although it was once durable, so this is damage and not a torn tail.
  bool broken = false;
  // If set, the place of an unreadable block in a record that may be torn. Nobody can tell whether that record counts.
  Pba unverified;
  Pba unreadable_end;  // Where the next summary would be, if that cannot be read. The log may go on there.

  // Appends the record at `end`.
  void add(const Summary& summary, const Geometry& geometry);
};

// Whether a record at `found` is the one that the log expects at `end`.
bool continues(const LogPosition& end, const LogPosition& found);

// Reads summaries, and the data of only those records that may not have been durable. Writes nothing.
Tail read_tail(Store& store, const Header& header);

// Destroys the record at `end` if a crash left its start there, and returns whether it did. The caller syncs.
// If the torn record stayed, a later torn write could supply the sectors that it lacks, and make it valid.
bool erase_torn_record(Store& store, const LogPosition& end);

// Whether `block`, read from `place`, is a well-formed summary of this image. `magic` chooses between a log record's
// summary and a label, which heads a group of the cleaner's copies.
bool is_summary(const Block& block, const Magic& magic, Pba place, const Header& header);

// Whether a summary stays within its bounds and the store's.
bool is_well_formed(const Summary& summary, const Geometry& geometry);

// Reads consecutive blocks. Those that cannot be read become zeroes, unless the whole store is unreadable.
void read_leniently(Store& store, Pba first, std::span<Block> blocks);

}  // namespace logdisk

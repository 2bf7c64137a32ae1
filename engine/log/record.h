// One log record while it is staged in memory: a summary, and the data blocks that it describes.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"

namespace logdisk {

class Record {
 public:
  static constexpr size_t kBlocks = 1 + kRecordDataBlocks;

  // `memory` has kBlocks blocks, and must outlive the record.
  explicit Record(Block* memory) : blocks_(memory) {}

  void start(const LogPosition& position, Run run);
  // `data` is the block of a kWrite entry, and otherwise null.
  void add(const Entry& entry, const std::byte* data);
  // Completes and seals the summary. The record does not change afterwards, so it can be written without the lock.
  void finish(Sequence durable, DiskSize disk_size, uint64_t image_id);

  void add_transfers(std::vector<Transfer>& batch);
  // The data that this record puts at `place`, or null.
  [[nodiscard]] const std::byte* find(Pba place) const;

  [[nodiscard]] const Summary& summary() const { return blocks_[0].as<Summary>(); }
  [[nodiscard]] Sequence sequence() const { return summary().position.sequence; }
  [[nodiscard]] Pba end() const { return summary().end(); }
  [[nodiscard]] size_t data_blocks() const { return places_.size(); }
  // Whether some of the data goes into holes rather than after the summary.
  [[nodiscard]] bool scattered() const { return places_.size() > summary().inline_blocks; }

  bool written = false;

 private:
  Block* blocks_;
  std::vector<Pba> places_;
};

// The position of the record that follows `summary`.
LogPosition position_after(const Summary& summary, const Geometry& geometry);

// The amount of log since the checkpoint that was loaded or, as a difference, between two moments.
struct LogLength {
  uint64_t entries = 0;
  uint64_t client_blocks = 0;  // Summaries and clients' data.
  uint64_t moved_blocks = 0;
  uint64_t read_cost = 0;  // What reading the summaries costs recovery, in blocks read in bulk.

  void add(const Summary& summary);
  LogLength operator-(const LogLength& earlier) const;
};

// Reading one summary by itself costs about as much as reading this many blocks in bulk.
inline constexpr uint64_t kSeekBlocks = 16;

}  // namespace logdisk

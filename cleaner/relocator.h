// Copies blocks to the cleaner's streams and switches the tables over to the copies.
//
// The copies are durable before the log mentions them, and a move is logged only if the block is still where
// it was read, so replaying one can neither expose a torn copy nor undo a newer write.
// A block keeps its checksum, so a rotten one stays recognisably rotten.
// One thread at a time may use it.
#pragma once

#include "engine/survey.h"

namespace logdisk {

enum class Stream : uint8_t { kYoung, kOld, kOrdered };

struct Copy {
  Stream stream;
  Version version;
};

class Relocator {
 public:
  static constexpr size_t kMaxCopies = kSurveyBlocks;

  explicit Relocator(Engine& engine) : engine_(engine) {}

  // The free segments that so many copies to each stream need, the log's included.
  [[nodiscard]] uint64_t segments_needed(const std::array<uint64_t, kStreams>& copies) const;

  // Writes each stream's copies in logical order. Returns how many it moved. Unreadable blocks stay behind.
  // Unless the caller holds the sources' segments, blocks that read wrong stay too: their space may be in reuse.
  uint64_t relocate(Lock& lock, std::vector<Copy> copies, bool sources_held);

 private:
  struct Plan;

  void lay_out(std::span<const Copy> copies, Plan& plan);
  Block& place_next(Plan& plan, Stream stream);
  uint64_t switch_over(Lock& lock, Plan& plan, bool sources_held);

  Engine& engine_;
  Blocks memory_;
};

}  // namespace logdisk

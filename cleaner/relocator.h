// Copies blocks to the cleaner's streams and switches the tables over to the copies.
//
// The copies are durable before the log mentions them, and a move is logged only if the block has not left the place
// where it was read, so replaying one can neither expose a torn copy nor undo a newer write.
// A block keeps its checksum, so a rotten one stays recognisably rotten.
// One thread at a time may use it.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/cleaner_access.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/survey.h"

namespace logdisk {

// The cleaner's write streams, each with its own open segment: for blocks that survive their first cleaning, for those
// that survive another, and for those that the defragmenter puts in order.
enum class Stream : uint8_t { kYoung, kOld, kOrdered };

struct Copy {
  Stream stream;
  Version version;
};

class Relocator {
 public:
  static constexpr size_t kMaxCopies = kSurveyBlocks;

  explicit Relocator(Engine& engine) : engine_(engine) {}

  // Allocates the buffer, which is otherwise done on first use.
  void allocate_buffer();
  // The free segments needed to write `copies[s]` blocks to each stream s, including one segment for the log.
  [[nodiscard]] uint64_t segments_needed(const std::array<uint64_t, kStreams>& copies) const REQUIRES(engine_lock);

  // Writes each stream's copies in logical order. Returns how many it moved.
  //
  // With `sources_held`, the caller has claimed the source segments, so nothing else can be written there and a place
  // identifies its block. A segment with an unreadable block is then left whole, since copying the rest would use room
  // and free none. Without `sources_held`, the copies must have been looked up in this hold of the lock, and blocks
  // that change meanwhile are not moved.
  uint64_t relocate(Lock& lock, std::vector<Copy> copies, bool sources_held) REQUIRES(engine_lock);
  // Whether relocate() could read all of these now.
  bool can_read(Lock& lock, std::span<const Version> versions) REQUIRES(engine_lock);

 private:
  struct Move;
  struct Plan;

  std::vector<Fetch> fetch(Lock& lock, std::span<const Version> versions, bool use_cache) REQUIRES(engine_lock);
  void choose(std::span<const Copy> copies, std::span<const Fetch> fetches, Plan& plan) REQUIRES(engine_lock);
  void report_damage(const Fetch& fetch) REQUIRES(engine_lock);
  std::vector<std::optional<Version>> find_sources(const Plan& plan) REQUIRES(engine_lock);
  void lay_out(Lock& lock, Plan& plan) REQUIRES(engine_lock);
  Summary& start_label(Plan& plan, Stream stream) REQUIRES(engine_lock);
  Pba place_next(Plan& plan, Stream stream, Block& block) const REQUIRES(engine_lock);
  uint64_t switch_over(Lock& lock, Plan& plan) REQUIRES(engine_lock);

  CleanerAccess engine_;
  Blocks memory_;
};

}  // namespace logdisk

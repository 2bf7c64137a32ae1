// Going through the store by place rather than by logical block, as cleaning and checking do.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/format/format.h"
#include "engine/store/bridging.h"
#include "engine/store/store.h"

namespace logdisk {

// The most places that one survey covers, which bounds the map pages that it loads.
inline constexpr uint64_t kSurveyBlocks = 1024;

struct Survey {
  std::vector<Version> occupants;  // The blocks that something still needs, by place.
  std::vector<Pba> dead;
  bool complete = true;  // False if an unreadable table page left some places out of both lists.
};

// Describes up to kSurveyBlocks places from `first`, within its segment, at one instant.
// Like fetch_all(), it throws if the whole store is unreadable, since that says nothing about any block.
Survey survey(Core& core, Lock& lock, Pba first) REQUIRES(engine_lock);

struct Fetch {
  enum class Outcome { kGood, kWrong, kUnreadable };

  // Whether `memory` passes the version's checksum.
  [[nodiscard]] bool is_right(uint64_t image_id) const;

  Version version;
  Block* memory;
  Outcome outcome = Outcome::kGood;
};

// Reads blocks from the medium in few large I/Os, and verifies them. Needs no lock.
// Places form aligned groups of `group_blocks`. After one unreadable block, the rest of its group counts as unreadable.
void fetch_all(Store& store, uint64_t image_id, std::span<Fetch> fetches, Bridging bridging = kBridgeFreely,
               uint64_t group_blocks = 1);

}  // namespace logdisk

// Formats a store as an empty image.
#pragma once

#include <cstdint>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/demand.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"
#include "recovery/header.h"

namespace logdisk {

// Writes an empty image. Its superblocks come last, so a crash leaves no half-made image.
void format_store(Store& store, const Geometry& geometry, uint64_t image_id, const BaseItem& base = {});

uint64_t random_number();

// ---- Shared with repair, which formats around what it has saved.

// A Background that cannot make room, for an engine that no client uses.
class NoBackground : public Background {
 public:
  void make_room(Lock& lock, const Demand& demand) override REQUIRES(engine_lock);
};

// The header of a disk with no tables and no log yet.
Header blank_header(const Block& superblock, const Geometry& geometry);

// Ends the loading of the segments (Segments::settle()), starts a log in free segments with `first` as its first
// sequence number, and writes a checkpoint.
// It writes nothing but table pages and roots.
void start_log(Engine& owner, const Header& header, Sequence first, Run run) EXCLUDES(engine_lock);

}  // namespace logdisk

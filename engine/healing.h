// Mends a damaged block with a copy from the Healer. Private to engine/.
#pragma once

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/format/format.h"

namespace logdisk {

enum class Healing {
  kDone,  // The contents are right.
  kNoCopy,
  kOvertaken,  // The view no longer has that mapping.
};

// `mapping` is what the view had for `block` when reading it failed.
Healing heal(Core& core, Lock& lock, View view, Lba block, const Mapping& mapping, Block& contents)
    REQUIRES(engine_lock);

}  // namespace logdisk

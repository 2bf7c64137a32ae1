// Where the engine asks for a copy of a damaged block.
#pragma once

#include <array>
#include <functional>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/format/format.h"

namespace logdisk {

// Any thread may call.
class Healer {
 public:
  // A block of a volume, which showed it in the epochs [birth, death).
  struct Wanted {
    VolumeId volume;
    std::array<char, kMaxNameBytes> name;
    Lba block;
    Epoch birth;
    Epoch death;
    ReplicaMarks marks;
    // Its checksum cannot tell it from what a diverged copy of the image has sent.
    bool has_weak_checksum;
  };

  virtual ~Healer() = default;

  // Puts candidates in `copy` until one `is_right`. Returns false if it has none now.
  virtual bool find_copy(const Wanted& wanted, Block& copy, const std::function<bool()>& is_right)
      EXCLUDES(engine_lock) = 0;
  // Whether the store may be written without a client's asking.
  [[nodiscard]] virtual bool may_rewrite() const = 0;
};

}  // namespace logdisk

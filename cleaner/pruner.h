// After a point is deleted, sweeps the past versions and drops those that no point shows any more.
// The engine's lock guards it.
#pragma once

#include "engine/engine.h"

namespace logdisk {

class Pruner {
 public:
  explicit Pruner(Engine& engine) : engine_(engine) {}

  // Does a short piece. Returns false if there is nothing to do.
  bool step(Lock& lock);

 private:
  Engine& engine_;
  Lba next_;
  uint64_t forgotten_at_start_ = 0;
};

}  // namespace logdisk

// Measures how scattered a series of places is.
#pragma once

#include <cstdint>

#include "engine/base/types.h"

namespace logdisk {

// A run is what one I/O reads. A record's summary in between does not end it.
class RunCount {
 public:
  void add(Pba place) {
    if (runs_ == 0 || place - last_ > 2) ++runs_;
    last_ = place;
  }
  [[nodiscard]] uint64_t runs() const { return runs_; }

 private:
  Pba last_;
  uint64_t runs_ = 0;
};

}  // namespace logdisk

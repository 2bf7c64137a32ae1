// Seeded randomness that is the same with every compiler and library.
#pragma once

#include <cstdint>
#include <random>

namespace logdisk {

class Random {
 public:
  explicit Random(uint64_t seed) : engine_(seed) {}

  uint64_t below(uint64_t end) { return engine_() % end; }
  uint64_t between(uint64_t least, uint64_t most) { return least + below(most - least + 1); }
  bool one_in(uint64_t odds) { return below(odds) == 0; }

 private:
  std::mt19937_64 engine_;
};

}  // namespace logdisk

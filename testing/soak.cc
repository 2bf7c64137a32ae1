// logdisk-soak CRASHES [FIRST_SEED]: runs the crash simulator until it has seen so many crashes.
#include <fmt/core.h>
#include <malloc.h>

#include "testing/simulator.h"

int main(int count, char** words) {
  constexpr uint64_t kCrashesPerSeed = 200;
  constexpr uint64_t kSeedsPerSweep = 100;
  // Each recovery allocates the same large buffers, and mapping them anew would take most of the time.
  mallopt(M_MMAP_THRESHOLD, 32 << 20);   // NOLINT(concurrency-mt-unsafe): there is one thread
  mallopt(M_TRIM_THRESHOLD, 256 << 20);  // NOLINT(concurrency-mt-unsafe)
  try {
    if (count < 2 || count > 3) throw std::invalid_argument("usage: logdisk-soak CRASHES [FIRST_SEED]");
    const uint64_t wanted = std::stoull(words[1]);
    logdisk::Tally tally;
    for (uint64_t seed = count > 2 ? std::stoull(words[2]) : 1; tally["crashes"] < wanted; ++seed) {
      logdisk::simulate(seed, kCrashesPerSeed, tally);
      if (seed % kSeedsPerSweep == 0) logdisk::sweep(seed, tally);
    }
    for (const auto& [what, times] : tally) fmt::print("{:>12}  {}\n", times, what);
    fmt::print("no violation\n");
    return EXIT_SUCCESS;
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return EXIT_FAILURE;
  }
}

// logdisk-soak CRASHES [FIRST_SEED]: runs the crash simulator until it has seen so many crashes.
#include <fmt/core.h>
#include <malloc.h>

#include <cstdint>
#include <cstdio>
#include <exception>
#include <stdexcept>
#include <string>

#include "testing/simulator.h"

namespace {

void run_seed(uint64_t seed, logdisk::Tally& tally) {
  using namespace logdisk;
  constexpr uint64_t kCrashesPerSeed = 200;
  constexpr uint64_t kSeedsPerSweep = 101;
  constexpr uint64_t kFaults = static_cast<uint64_t>(Fault::kLogWrite) + 1;
  // All kinds of scenario meet each fault, since the period of the sweeps is odd.
  const Devices devices = seed % 2 == 0 ? Devices::kStoreAndLog : Devices::kStore;
  const Disks disks = seed / 2 % 2 == 0 ? Disks::kOne : Disks::kTree;
  const Copies copies = seed / 4 % 2 == 0 ? Copies::kOne : Copies::kReplica;
  for (const Contents contents : {Contents::kPlain, Contents::kSameCrc})
    simulate(seed, kCrashesPerSeed, tally, contents, devices, disks, copies);
  simulate_constant_checksum(seed, tally, devices, disks);
  simulate_ending(seed, tally, disks);
  if (seed % kSeedsPerSweep < kFaults)
    sweep(seed, static_cast<Fault>(seed % kSeedsPerSweep), tally, devices, disks, copies);
}

}  // namespace

int main(int count, char** words) {
  // Each recovery allocates the same large buffers, and mapping them anew would take most of the time.
  mallopt(M_MMAP_THRESHOLD, 32 << 20);   // NOLINT(concurrency-mt-unsafe): there is one thread
  mallopt(M_TRIM_THRESHOLD, 256 << 20);  // NOLINT(concurrency-mt-unsafe)
  try {
    if (count < 2 || count > 3) throw std::invalid_argument("usage: logdisk-soak CRASHES [FIRST_SEED]");
    const uint64_t wanted = std::stoull(words[1]);
    logdisk::Tally tally;
    for (uint64_t seed = count > 2 ? std::stoull(words[2]) : 1; tally["crashes"] < wanted; ++seed) {
      run_seed(seed, tally);
    }
    for (const auto& [what, times] : tally) fmt::print("{:>12}  {}\n", times, what);
    fmt::print("no violation\n");
    return EXIT_SUCCESS;
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return EXIT_FAILURE;
  }
}

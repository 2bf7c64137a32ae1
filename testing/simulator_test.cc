#include "testing/simulator.h"

#include <gtest/gtest.h>

namespace logdisk {
namespace {

TEST(SimulatorLong, TenThousandCrashesBreakNoPromise) {
  Tally tally;
  for (uint64_t seed = 1; seed <= 50; ++seed) simulate(seed, 200, tally);
  EXPECT_GE(tally["crashes"], 10'000U);
  for (const char* event : {"crashes in recovery",
                            "crashes in checkpoints",
                            "crashes in cleaning",
                            "crashes in compaction",
                            "crashes in flushing",
                            "crashes in growing",
                            "crashes in rollbacks",
                            "crashes in snapshots",
                            "crashes in upkeep",
                            "crashes in writing",
                            "sticky failures",
                            "segments cleaned by adaptive",
                            "segments cleaned by greedy",
                            "segments cleaned by cost-benefit",
                            "segments returned",
                            "bytes of padding",
                            "blocks cached",
                            "blocks reordered",
                            "blocks in holes",
                            "placement switches",
                            "points dropped",
                            "nested operations",
                            "writes refused on a full store"}) {
    EXPECT_GT(tally[event], 0U) << event << " never happened";
  }
}

TEST(SimulatorLong, EveryCrashPointOfShortHistoriesBreaksNoPromise) {
  Tally tally;
  for (uint64_t seed = 1; seed <= 12; ++seed) sweep(seed, tally);
  EXPECT_GE(tally["crashes"], 300U);
}

TEST(Simulator, IsDeterministic) {
  Tally first;
  Tally second;
  for (uint64_t seed = 1; seed <= 3; ++seed) {
    simulate(seed, 60, first);
    simulate(seed, 60, second);
  }
  EXPECT_EQ(first, second);
}

}  // namespace
}  // namespace logdisk

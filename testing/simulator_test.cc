#include "testing/simulator.h"

#include <gtest/gtest.h>

#include <cstdint>

namespace logdisk {
namespace {

TEST(SimulatorLong, TenThousandCrashesBreakNoPromise) {
  Tally tally;
  for (uint64_t seed = 1; seed <= 50; ++seed) simulate(seed, 200, tally);
  EXPECT_GE(tally["crashes"], 10'000U);
  EXPECT_GE(tally["damaged blocks still listed"], 1'000U);
  EXPECT_GE(tally["kills"], 1'500U);
  for (const char* event : {"crashes in recovery",
                            "crashes in claiming",
                            "lineages that outlasted a power cut of the store",
                            "lineages ended",
                            "crashes in checkpoints",
                            "crashes in cleaning",
                            "crashes in compaction",
                            "crashes in flushing",
                            "crashes in growing",
                            "crashes in rollbacks",
                            "crashes in snapshots",
                            "crashes in upkeep",
                            "crashes in upgrading",
                            "crashes in deleting",
                            "blocks upgraded",
                            "sweeps of all versions",
                            "versions found by the index",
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
                            "waits for holes",
                            "writers that look for holes",
                            "early reads used",
                            "early reads dropped",
                            "windows written back",
                            "placement switches",
                            "points dropped",
                            "nested operations",
                            "writes refused on a full store"}) {
    EXPECT_GT(tally[event], 0U) << event << " never happened";
  }
}

TEST(SimulatorLong, EveryCrashPointOfShortHistoriesBreaksNoPromise) {
  Tally tally;
  for (uint64_t seed = 1; seed <= 12; ++seed) sweep(seed, Fault::kCrash, tally);
  EXPECT_GE(tally["crashes"], 300U);
}

TEST(SimulatorLong, WithoutAFaultNothingDependsOnAChecksum) {
  Tally tally;
  for (uint64_t seed = 1; seed <= 20; ++seed) simulate_constant_checksum(seed, tally);
  for (const char* event :
       {"blocks reordered", "blocks in holes", "blocks upgraded", "nested operations", "early reads used"}) {
    EXPECT_GT(tally[event], 0U) << event << " never happened";
  }
}

TEST(SimulatorLong, BlocksThatAllShareOneCrcSurviveCrashes) {
  Tally tally;
  for (uint64_t seed = 1; seed <= 10; ++seed) simulate(seed, 200, tally, Contents::kSameCrc);
  EXPECT_GE(tally["crashes"], 2'000U);
}

TEST(SimulatorLong, OnceFaultsStopEveryPointCanBeDeletedAndTheDiskFilled) {
  Tally tally;
  for (uint64_t seed = 1; seed <= 20; ++seed) simulate_ending(seed, tally);
  EXPECT_GE(tally["rollbacks refused on a full store"], 10U);
}

Tally sweep_seeds(Fault fault, uint64_t seeds, Devices devices = Devices::kStore, Disks disks = Disks::kOne) {
  Tally tally;
  for (uint64_t seed = 1; seed <= seeds; ++seed) sweep(seed, fault, tally, devices, disks);
  return tally;
}

TEST(SimulatorLong, EachReadFailsOnce) { EXPECT_GE(sweep_seeds(Fault::kRead, 3)["faults that passed"], 100U); }
TEST(SimulatorLong, AnOutageBeginsAtEachRead) { EXPECT_GE(sweep_seeds(Fault::kOutage, 6)["faults that passed"], 200U); }
TEST(SimulatorLong, EachWriteFailsOnce) { EXPECT_GE(sweep_seeds(Fault::kWrite, 3)["faults that stuck"], 50U); }

TEST(SimulatorLong, EachRequestForHostSpaceFailsOnce) {
  EXPECT_GE(sweep_seeds(Fault::kHostSpace, 6)["faults that passed"], 30U);
}

TEST(SimulatorLong, EachAllocationFailsOnce) {
  Tally tally = sweep_seeds(Fault::kMemory, 2);
  EXPECT_GE(tally["faults that passed"], 100U);
  EXPECT_GE(tally["faults that stuck"], 10U);
}

TEST(SimulatorLong, CrashesOfTheStoreAndALogDeviceBreakNoPromise) {
  Tally tally;
  for (uint64_t seed = 1; seed <= 30; ++seed) {
    simulate(seed, 200, tally, seed % 5 == 0 ? Contents::kSameCrc : Contents::kPlain, Devices::kStoreAndLog);
  }
  EXPECT_GE(tally["crashes"], 6'000U);
  for (const char* event :
       {"commits", "commits passed on to the store", "commits during a change of the store",
        "flushes of the store during a commit", "crashes at the log device", "crashes in stopping",
        "crashes in recovery", "clean stops", "kills", "log devices that failed", "losses accepted"}) {
    EXPECT_GE(tally[event], 50U) << event;
  }
}

TEST(SimulatorLong, WithALogDeviceNothingDependsOnAChecksum) {
  Tally tally;
  for (uint64_t seed = 1; seed <= 5; ++seed) simulate_constant_checksum(seed, tally, Devices::kStoreAndLog);
  EXPECT_GE(tally["commits"], 100U);
}

TEST(SimulatorLong, WithALogDeviceEveryCrashPointBreaksNoPromise) {
  EXPECT_GE(sweep_seeds(Fault::kCrash, 4, Devices::kStoreAndLog)["crashes"], 50U);
  EXPECT_GE(sweep_seeds(Fault::kLogCrash, 12, Devices::kStoreAndLog)["crashes at the log device"], 30U);
}

TEST(SimulatorLong, EachWriteToTheLogDeviceFailsOnce) {
  EXPECT_GE(sweep_seeds(Fault::kLogWrite, 12, Devices::kStoreAndLog)["faults that passed"], 30U);
}

TEST(SimulatorLong, WithALogDeviceEachAllocationFailsOnce) {
  EXPECT_GE(sweep_seeds(Fault::kMemory, 1, Devices::kStoreAndLog)["faults that passed"], 30U);
}

TEST(SimulatorLong, CrashesInATreeOfVolumesBreakNoPromise) {
  Tally tally;
  for (uint64_t seed = 1; seed <= 30; ++seed) {
    simulate(seed, 120, tally, seed % 5 == 0 ? Contents::kSameCrc : Contents::kPlain,
             seed % 3 == 0 ? Devices::kStoreAndLog : Devices::kStore, Disks::kTree);
  }
  for (const char* event :
       {"bases flattened", "blocks handed down", "blocks released", "clones of the fourth generation or later",
        "crashes in cloning", "crashes in deleting", "crashes in flattening", "crashes in growing",
        "crashes in rollbacks", "exact counts of space", "origins deleted", "reads refused without the base",
        "volumes' tokens that lasted", "writes refused by a quota", "writes refused on a full store"}) {
    EXPECT_GT(tally[event], 0U) << event << " never happened";
  }
}

TEST(SimulatorLong, InATreeOfVolumesNothingDependsOnAChecksum) {
  Tally tally;
  for (uint64_t seed = 1; seed <= 6; ++seed)
    simulate_constant_checksum(seed, tally, seed == 6 ? Devices::kStoreAndLog : Devices::kStore, Disks::kTree);
  EXPECT_GE(tally["blocks released"], 1'000U);
}

TEST(SimulatorLong, OnceFaultsStopEveryVolumeCanBeDeletedAndTheDiskFilled) {
  Tally tally;
  for (uint64_t seed = 1; seed <= 12; ++seed) simulate_ending(seed, tally, Disks::kTree);
  EXPECT_GE(tally["rollbacks refused on a full store"], 3U);
}

TEST(SimulatorLong, EachFaultSweepsATreeOfVolumes) {
  const auto swept = [](Fault fault, uint64_t seeds, Devices devices = Devices::kStore) {
    return sweep_seeds(fault, seeds, devices, Disks::kTree);
  };
  EXPECT_GE(swept(Fault::kCrash, 4)["crashes"], 50U);
  EXPECT_GE(swept(Fault::kWrite, 2)["faults that stuck"], 20U);
  EXPECT_GE(swept(Fault::kRead, 3)["faults that passed"], 50U);
  EXPECT_GE(swept(Fault::kOutage, 3)["faults that passed"], 50U);
  EXPECT_GE(swept(Fault::kHostSpace, 4)["faults that passed"], 5U);
  EXPECT_GE(swept(Fault::kMemory, 1)["faults that passed"], 15U);
  EXPECT_GE(swept(Fault::kLogCrash, 4, Devices::kStoreAndLog)["crashes at the log device"], 5U);
  EXPECT_GE(swept(Fault::kLogWrite, 4, Devices::kStoreAndLog)["faults that passed"], 5U);
}

TEST(Simulator, IsDeterministic) {
  Tally first;
  Tally second;
  for (uint64_t seed = 1; seed <= 3; ++seed) {
    const Devices devices = seed == 3 ? Devices::kStoreAndLog : Devices::kStore;
    const Disks disks = seed == 2 ? Disks::kTree : Disks::kOne;
    simulate(seed, 60, first, Contents::kPlain, devices, disks);
    simulate(seed, 60, second, Contents::kPlain, devices, disks);
  }
  EXPECT_EQ(first, second);
}

TEST(SimulatorLong, EveryPointOfAReplicaRestoresWhateverFails) {
  Tally tally;
  for (uint64_t seed = 1; seed <= 24; ++seed) {
    simulate(seed, 150, tally, seed % 5 == 0 ? Contents::kSameCrc : Contents::kPlain,
             seed % 4 == 0 ? Devices::kStoreAndLog : Devices::kStore, seed % 3 == 0 ? Disks::kOne : Disks::kTree,
             Copies::kReplica);
  }
  EXPECT_GE(tally["points sent to the replica"], 500U);
  for (const char* event :
       {"crashes in replicating", "uploads that made no point", "requests that failed",
        "requests that failed after their effect", "requests that took effect late", "objects removed",
        "snapshots found in the replica", "late snapshots found in the replica", "clones that share in the replica",
        "restores", "lazy restores", "crashes in restoring", "crashes in finishing a lazy restore", "blocks healed"}) {
    EXPECT_GT(tally[event], 0U) << event << " never happened";
  }
}

TEST(SimulatorLong, EachKindOfFaultStrikesAnImageWithAReplica) {
  for (const Fault fault : {Fault::kRead, Fault::kOutage, Fault::kWrite, Fault::kMemory}) {
    Tally tally;
    for (uint64_t seed = 1; tally["faults that passed"] + tally["faults that stuck"] < 40; ++seed) {
      ASSERT_LE(seed, 10U) << "too few faults strike";
      sweep(seed, fault, tally, Devices::kStore, Disks::kTree, Copies::kReplica);
    }
    EXPECT_GT(tally["points sent to the replica"], 10U);
  }
}

}  // namespace
}  // namespace logdisk

// Runs the real engine, cleaner and recovery through random scenarios and faults, deterministically from a seed,
// and holds them to the promises in docs/durability.md. A violation throws std::logic_error and names the seed.
#pragma once

#include <cstdint>
#include <map>
#include <string>

namespace logdisk {

// How often each thing happened, so that a test can tell that it did.
using Tally = std::map<std::string, uint64_t>;

// What clients write.
enum class Contents {
  kPlain,   // Some blocks are logged with a CRC, as format version 1 did.
  kSameCrc  // Every block has one and the same CRC-32C, as do blocks that end in their own.
};

enum class Devices {
  kStore,
  kStoreAndLog  // Most openings have a log device, which tears, fails and is lost independently of the store.
};

enum class Disks {
  kOne,
  kTree  // Volumes and clones come and go, and now and then the main disk has a base.
};

enum class Copies {
  kOne,
  kReplica  // Most openings keep a replica, whose requests fail, repeat, and take effect late.
};

// One long scenario on a tiny, nearly full store, with `crashes` crashes at random moments.
void simulate(uint64_t seed, uint64_t crashes, Tally& tally, Contents contents = Contents::kPlain,
              Devices devices = Devices::kStore, Disks disks = Disks::kOne, Copies copies = Copies::kOne);

// One long scenario with restarts but no fault, in which every checksum is the same.
void simulate_constant_checksum(uint64_t seed, Tally& tally, Devices devices = Devices::kStore,
                                Disks disks = Disks::kOne);

// A scenario with crashes, then snapshots and rollbacks until the store is full of them. Then the faults stop,
// every point is deleted, and the whole disk must fill again.
void simulate_ending(uint64_t seed, Tally& tally, Disks disks = Disks::kOne);

enum class Fault {
  kCrash,      // At a write, sync or discard.
  kWrite,      // One write, sync or discard fails.
  kRead,       // One read fails.
  kOutage,     // Every read fails, until the operation ends.
  kHostSpace,  // One request for host space fails.
  kMemory,     // One allocation fails.
  kLogCrash,   // A crash at a write to the log device.
  kLogWrite,   // One write to the log device fails.
};

// One short scenario, repeated with the fault at each call in turn where it can strike. Afterwards the disk must work
// without a restart, unless the error was fatal, which only a failed write or a lack of memory may be. A tree's later
// calls are only sampled, and so are the later allocations with a replica.
void sweep(uint64_t seed, Fault fault, Tally& tally, Devices devices = Devices::kStore, Disks disks = Disks::kOne,
           Copies copies = Copies::kOne);

}  // namespace logdisk

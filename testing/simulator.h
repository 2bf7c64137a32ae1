// Runs the real engine, cleaner and recovery through random histories and crashes, deterministically from a seed,
// and holds them to the promises in docs/durability.md. A violation throws std::logic_error and names the seed.
#pragma once

#include <map>
#include <string>

namespace logdisk {

// How often each thing happened, so that a test can tell that it did.
using Tally = std::map<std::string, uint64_t>;

// One long history on a tiny, nearly full store, with `crashes` crashes at random points.
void simulate(uint64_t seed, uint64_t crashes, Tally& tally);

// One short history, run again with a crash at each of its writes, syncs and discards in turn.
void sweep(uint64_t seed, Tally& tally);

}  // namespace logdisk

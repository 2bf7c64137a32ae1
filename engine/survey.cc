#include "engine/survey.h"

#include <algorithm>

#include "engine/error.h"
#include "engine/scattered_read.h"

namespace logdisk {
namespace {

// Unwanted blocks are read too if that saves an I/O, up to this many in a row.
constexpr uint64_t kBridgeBlocks = 32;

void prefetch_owners(Engine& engine, Lock& lock, Pba first, Pba end) {
  std::vector<PageId> pages;
  try {
    for (Pba place = first; place < end; ++place) {
      if (const std::optional<Lba> lba = engine.tables.map.owner(place)) pages.push_back(BlockMap::page_for(*lba));
    }
    engine.tables.pages.prefetch(lock, pages);
  } catch (const Error&) {
    // The survey meets the same error, block by block.
  }
}

Fetch::Outcome fetch_again(Store& store, const Fetch& fetch) {
  try {
    store.read_block(fetch.version.place, *fetch.memory);
  } catch (const Error&) {
    return Fetch::Outcome::kUnreadable;
  }
  return block_checksum(fetch.memory->data()) == fetch.version.checksum ? Fetch::Outcome::kGood
                                                                        : Fetch::Outcome::kWrong;
}

}  // namespace

Survey survey(Engine& engine, Lock& lock, Pba first) {
  const Pba end = first + std::min(kSurveyBlocks, engine.geometry.blocks_left(first));
  prefetch_owners(engine, lock, first, end);
  Survey found;
  for (Pba place = first; place < end; ++place) {
    try {
      const std::optional<Version> occupant = engine.tables.occupant(place);
      occupant ? found.occupants.push_back(*occupant) : found.dead.push_back(place);
    } catch (const Error&) {
      continue;
    }
  }
  engine.tables.trim();
  return found;
}

void fetch_all(Store& store, std::span<Fetch> fetches) {
  std::vector<Destination> blocks;
  blocks.reserve(fetches.size());
  for (const Fetch& fetch : fetches) blocks.emplace_back(fetch.version.place, fetch.memory);
  const bool fetched = read_scattered(store, std::move(blocks), kBridgeBlocks);
  for (Fetch& fetch : fetches) {
    const bool good = fetched && block_checksum(fetch.memory->data()) == fetch.version.checksum;
    fetch.outcome = good ? Fetch::Outcome::kGood : fetch_again(store, fetch);
  }
}

}  // namespace logdisk

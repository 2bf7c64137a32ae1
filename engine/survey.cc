#include "engine/survey.h"

#include <algorithm>

#include "engine/error.h"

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
  std::vector<std::pair<Pba, Block*>> order;
  order.reserve(fetches.size());
  for (const Fetch& fetch : fetches) order.emplace_back(fetch.version.place, fetch.memory);
  std::ranges::sort(order);

  const Blocks unwanted = make_blocks(kBridgeBlocks);
  std::vector<Transfer> batch;
  Pba next;
  for (const auto& [place, memory] : order) {
    if (next && place > next && place - next <= kBridgeBlocks) {
      batch.push_back({byte_offset(next), unwanted[0].data(), byte_offset(place) - byte_offset(next)});
    }
    add_block(batch, place, memory->data());
    next = place + 1;
  }
  bool fetched = true;
  try {
    store.read(batch);
  } catch (const Error&) {
    fetched = false;
  }
  for (Fetch& fetch : fetches) {
    const bool good = fetched && block_checksum(fetch.memory->data()) == fetch.version.checksum;
    fetch.outcome = good ? Fetch::Outcome::kGood : fetch_again(store, fetch);
  }
}

}  // namespace logdisk

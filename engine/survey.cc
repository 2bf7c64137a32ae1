#include "engine/survey.h"

#include <algorithm>
#include <cstdint>
#include <optional>
#include <set>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/store/scattered_read.h"
#include "engine/store/store.h"

namespace logdisk {
namespace {

Fetch::Outcome fetch_again(Store& store, uint64_t image_id, const Fetch& fetch) {
  try {
    read_with_retries(store, fetch.version.place, *fetch.memory);
  } catch (const Error&) {
    return Fetch::Outcome::kUnreadable;
  }
  return fetch.is_right(image_id) ? Fetch::Outcome::kGood : Fetch::Outcome::kWrong;
}

}  // namespace

bool Fetch::is_right(uint64_t image_id) const {
  return data_matches(version.checksum, image_id, version.lba, memory->data());
}

Survey survey(Core& core, Lock& lock, Pba first) {
  const Pba end = first + std::min(kSurveyBlocks, core.geometry.blocks_left(first));
  Survey found;
  core.tables.pages.load(lock, [&]() REQUIRES(engine_lock) {
    found = {};
    for (Pba place = first; place < end; ++place) {
      try {
        const std::optional<Version> occupant = core.tables.occupant(place);
        occupant ? found.occupants.push_back(*occupant) : found.dead.push_back(place);
      } catch (const Error&) {
        require_readable(core.store);
        found.complete = false;
      }
    }
  });
  core.tables.evict();
  return found;
}

void fetch_all(Store& store, uint64_t image_id, std::span<Fetch> fetches, Bridging bridging, uint64_t group_blocks) {
  std::vector<Destination> blocks;
  blocks.reserve(fetches.size());
  for (const Fetch& fetch : fetches) blocks.emplace_back(fetch.version.place, fetch.memory);
  const bool fetched = read_scattered(store, std::move(blocks), bridging);
  std::set<uint64_t> given_up;
  for (Fetch& fetch : fetches) {
    const uint64_t group = fetch.version.place.value / group_blocks;
    fetch.outcome = Fetch::Outcome::kUnreadable;
    if (given_up.contains(group)) continue;
    fetch.outcome = fetched && fetch.is_right(image_id) ? Fetch::Outcome::kGood : fetch_again(store, image_id, fetch);
    if (fetch.outcome != Fetch::Outcome::kUnreadable) continue;
    require_readable(store);
    given_up.insert(group);
  }
}

}  // namespace logdisk

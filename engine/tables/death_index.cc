#include "engine/tables/death_index.h"

#include <algorithm>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <tuple>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/format.h"

namespace logdisk {
namespace {

constexpr size_t kLeavesAhead = 4;

}  // namespace

void DeathIndex::add(const Version& version) {
  const Key key = key_of(version);
  Deaths item{std::get<Lba>(key), uint64_t{1} << version.lba.value % Deaths::kBlocks, version.birth, version.death};
  if (const Deaths* present = find(key)) item.blocks |= present->blocks;
  put(item);
}

void DeathIndex::remove(const Version& version) {
  const Deaths* present = find(key_of(version));
  if (present == nullptr) return;
  Deaths item = *present;
  item.blocks &= ~(uint64_t{1} << version.lba.value % Deaths::kBlocks);
  item.blocks != 0 ? put(item) : erase(key_of(version));
}

std::vector<Deaths> DeathIndex::items_from(const Key& first, size_t most) {
  std::vector<Deaths> found;
  visit({first, {kEveryVolume, kLive, kLive, {UINT64_MAX}}, 0, kLeavesAhead}, [&](const Deaths& item) {
    found.push_back(item);
    return found.size() < most;
  });
  return found;
}

std::vector<Deaths> DeathIndex::within(Gap gap, const Key& first, uint64_t enough) {
  std::vector<Deaths> found;
  uint64_t versions = 0;
  visit({first, {std::get<VolumeId>(first), gap.through, kLive, {}}, gap.after.value + 1, kLeavesAhead},
        [&](const Deaths& item) {
          found.push_back(item);
          versions += std::max(1, std::popcount(item.blocks));
          return versions < enough;
        });
  return found;
}

}  // namespace logdisk

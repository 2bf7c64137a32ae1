// The past versions of blocks, for all volumes and points together.
// Keeping one block's versions side by side makes every lookup one search, however many points there are.
// The engine's lock guards it.
#pragma once

#include <algorithm>
#include <cstddef>
#include <functional>
#include <optional>
#include <span>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/tables/btree.h"

namespace logdisk {

class VersionTree : public BTree<Version> {
 public:
  using BTree::BTree;

  // The first version of a block in [first, end).
  std::optional<Version> first_in(Lba first, Lba end) { return first_of({{first, {}}, {end - 1, kLive}}); }
  // The first version of `lba` that dies at `death` or later.
  std::optional<Version> dying_from(Lba lba, Epoch death) { return first_of({{lba, death}, {lba, kLive}}); }

  // Every version of the blocks in [first, end), in order. Once it has `enough`, it stops at the end of a block.
  std::vector<Version> versions_in(Lba first, Lba end, size_t enough = SIZE_MAX) {
    constexpr size_t kNodesAhead = 16;
    std::vector<Version> found;
    visit({{first, {}}, {end - 1, kLive}, 0, kNodesAhead}, [&](const Version& version) {
      if (found.size() >= enough && version.lba != found.back().lba) return false;
      found.push_back(version);
      return true;
    });
    return found;
  }
  // Oldest first.
  std::vector<Version> versions_of(Lba lba) { return versions_in(lba, lba + 1); }

 private:
  std::optional<Version> first_of(const Search& search) {
    std::optional<Version> found;
    visit(search, [&](const Version& version) {
      found = version;
      return false;
    });
    return found;
  }
};

inline bool any_at(std::span<const Version> versions, Pba place) {
  return std::ranges::find(versions, place, &Version::place) != versions.end();
}

// Calls `visit` with the versions of each block among `versions`, which are in order.
template <class Visitor>
void for_each_block(std::span<const Version> versions, Visitor visit) {
  for (size_t first = 0, end = 1; first < versions.size(); first = end++) {
    while (end < versions.size() && versions[end].lba == versions[first].lba) ++end;
    std::invoke(visit, versions.subspan(first, end - first));
  }
}

}  // namespace logdisk

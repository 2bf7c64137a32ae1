// The death index: past versions ordered by epoch of death, so that deleting a point finds just those that it frees. It
// may be incomplete: Totals::unindexed says what it may lack. The engine's lock guards it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/tables/btree.h"

namespace logdisk {

// The epochs (after, through] between two neighbouring points. No point shows a version that was born and died in them,
// but a fork may.
struct Gap {
  Epoch after;
  Epoch through;
  friend auto operator<=>(const Gap&, const Gap&) = default;  // NOLINT(modernize-use-nullptr): misreads <=>
};

class DeathIndex : public BTree<Deaths> {
 public:
  using BTree::BTree;

  static Key key_of(const Version& version) {
    return {volume_of(version.lba), version.death, version.birth, version.lba - version.lba.value % Deaths::kBlocks};
  }

  void add(const Version& version);
  // The version need not be listed.
  void remove(const Version& version);
  std::vector<Deaths> items_from(const Key& first, size_t most);
  // For a kUnindex entry.
  static Key key_of(const Entry& entry) {
    return {volume_of(entry.lba), Epoch{entry.word}, Epoch{} + entry.operand, entry.lba};
  }
  static Key key_after(const Deaths& item) { return {volume_of(item.first), item.death, item.birth, item.first + 1}; }
  static Key start_of(VolumeId volume, Gap gap) { return {volume, gap.after + 1, {}, {}}; }
  // The first items from `first` on, of its volume, whose lifetimes lie within `gap`. It stops once they name `enough`
  // versions.
  std::vector<Deaths> within(Gap gap, const Key& first, uint64_t enough);
};

}  // namespace logdisk

// Making log entries, and telling what they cover.
#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "engine/base/error.h"
#include "engine/base/sizes.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/volume_format.h"

namespace logdisk {

// The most blocks that one entry may cover, which bounds the work and memory it causes.
inline constexpr uint64_t kMaxEntryBlocks = kAtomicBytes / kBlockBytes + 1;

using ProfileWords = std::array<uint64_t, sizeof(VolumeProfile) / sizeof(uint64_t)>;

// How many blocks from its `lba` the entry is about.
uint64_t blocks_covered(const Entry& entry);

inline bool is_indexed(const Entry& entry) { return (entry.flags & kUnindexed) == 0; }
inline bool is_from_base(const Entry& entry) { return (entry.flags & kFromBase) != 0; }

// Throws EUCLEAN unless an entry that is being applied meets a condition.
inline void require_of_entry(bool holds) {
  if (!holds) throw damaged("a log entry contradicts the tables");
}

// Calls `visit` with the block after `first` that each set bit stands for.
template <class Visitor>
void for_each_bit(Lba first, uint64_t bits, Visitor visit) {
  for (; bits != 0; bits &= bits - 1) std::invoke(visit, first + std::countr_zero(bits));
}

// Adds the entries that give a point its name.
void add_name(std::vector<Entry>& entries, View point, std::string_view name);
// The part of a name that a kName or kVolumeName entry has.
std::string name_part(const Entry& entry);
// Adds the entries that turn a volume's profile from `before` into `after`.
void add_description(std::vector<Entry>& entries, VolumeId volume, const VolumeProfile& before,
                     const VolumeProfile& after);

}  // namespace logdisk

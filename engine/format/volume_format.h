// The structures of named volumes on the store. docs/format.md describes the same bytes in prose.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include "engine/base/types.h"
#include "engine/format/format.h"

namespace logdisk {

inline constexpr size_t kMaxVolumes = 4096;
// Volumes and remnants together.
inline constexpr size_t kMaxTimelines = 4 * kMaxVolumes;
// The points of all named volumes together.
inline constexpr size_t kMaxVolumePoints = 65536;

// The part of a volume that commands and clients set. Texts are padded with zeroes.
struct VolumeProfile {
  std::array<char, kMaxNameBytes> name;
  DiskSize size;
  uint64_t quota_blocks;                           // Zero for no limit.
  int64_t unix_milliseconds;                       // When it was made.
  std::array<char, 2 * kMaxNameBytes + 8> source;  // The export that it is a clone of, for people to read.
  uint32_t is_clone;  // Nonzero if it was made as one, since the main disk's export has the empty name.
  uint32_t takeovers;
  uint64_t holder_token;  // `holder` counts only while the volume has this token.
  Holder holder;
};

// Table::kVolumes, by id. Each page is there twice, since a volume is lost with its item.
struct VolumeItem {
  VolumeId id;
  // A clone shows what `origin_id` had at the end of its epoch `fork`. A volume without an origin has no fork.
  VolumeId origin_id;
  Epoch fork;
  // These are as in Totals.
  Epoch epoch;
  Epoch unindexed;
  Changed changed;
  uint32_t rollbacks;
  uint8_t unpruned;
  uint8_t unswept;  // Nonzero if it may have, or hide, blocks that are kept for clones that do not need them.
  uint8_t deleted;  // Nonzero for a remnant.
  uint8_t reserved;
  uint64_t live_blocks;  // Its own only.
  uint64_t own_blocks;   // The places that it has in use, for the present or the past.
  uint64_t map_items;
  // How many of the blocks before `counted` show an origin's data now.
  uint64_t shared_blocks;
  Lba counted;
  VolumeProfile profile;
};

// Table::kVolumePoints, by volume and epoch.
struct VolumePointItem {
  VolumeId volume;
  uint32_t reserved;
  PointItem point;
};

// Table::kVolumeMap, a B+ tree in the order of `lba`: for named volumes, what Table::kMap is for the main disk.
struct MapItem {
  Lba lba;
  Mapping mapping;  // In an inner node, its place is the child's page index.
};

static_assert(kLaidOut<VolumeProfile, 320> && kLaidOut<VolumeItem, 392> && kLaidOut<VolumePointItem, 96>);
static_assert(kLaidOut<MapItem, 24> && kLaidOut<TreeNode<MapItem>, 4088>);

}  // namespace logdisk

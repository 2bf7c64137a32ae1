// Verifying a copy of a disk's blocks without reading the disk: its map already has each block's checksum.
#pragma once

#include <cstdint>

#include "engine/base/block.h"
#include "engine/base/types.h"

namespace logdisk {

// Like any checksum, a digest finds a block that is wrong by accident. It must not decide whether a block has changed.
using Digest = Id<struct DigestTag, uint64_t>;
inline constexpr Digest kUnknownDigest{0};  // Equal to no block's.
inline constexpr Digest kZeroesDigest{1};

// The digest that `block` would have at `offset` of the disk whose digest_key() is `key`.
Digest digest_of(const Block& block, uint64_t offset, uint64_t key);

}  // namespace logdisk

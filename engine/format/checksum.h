// The checksums of data, table pages and sealed blocks.
//
// New checksums are XXH3, seeded by the image and by the address of what they cover, so a misplaced block fails to
// verify. Format version 1 used CRC-32C. The two are told apart by size: XXH3 values are given a top bit.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/format/format.h"

namespace logdisk {

constexpr bool is_crc(Checksum checksum) { return checksum.value >> 32 == 0; }

// The volume of `lba` does not count, so a block has one checksum in all the volumes that share it.
Checksum data_checksum(uint64_t image_id, Lba lba, const std::byte* block);
bool data_matches(Checksum expected, uint64_t image_id, Lba lba, const std::byte* block);

// The checksum of the page tree's node at `level` whose first page is `first`.
Checksum page_checksum(uint64_t image_id, unsigned level, PageId first, const Block& contents);
bool page_matches(Checksum expected, uint64_t image_id, unsigned level, PageId first, const Block& contents);

// Fills in the block's Seal. A superblock's always has a CRC, so that any release can tell a newer format from damage.
void seal(Block& block, const Magic& magic, uint64_t image_id, uint8_t version = kFormatVersion);
bool is_sealed(const Block& block, const Magic& magic, uint64_t image_id);

// For making ids. The value never changes between releases.
uint64_t hash_of(std::span<const std::byte> bytes);

// `seed` is the CRC of what came before, so zero gives the standard value.
uint32_t crc32c(std::span<const std::byte> bytes, uint32_t seed = 0);

}  // namespace logdisk

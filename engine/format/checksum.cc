#include "engine/format/checksum.h"

#include <isa-l/crc.h>

#include <array>
#include <cstddef>
#include <cstdint>
#include <span>

#include "engine/base/block.h"
#include "engine/base/types.h"
#ifdef LOGDISK_XXHASH_DISPATCHES
#include <xxh_x86dispatch.h>
#else
#include <xxhash.h>
#endif

namespace logdisk {
namespace {

enum class Subject : uint64_t { kData, kPage, kSealed };

// The checksum bits that a map entry, a log entry and a seal have room for.
constexpr unsigned kShortBits = 56;

Checksum hash(std::span<const std::byte> bytes, uint64_t image_id, Subject subject, uint64_t address, unsigned bits) {
  const uint64_t seed = image_id ^ (static_cast<uint64_t>(subject) << 56 | address);
  const uint64_t top_bit = uint64_t{1} << (bits - 1);
  return {(XXH3_64bits_withSeed(bytes.data(), bytes.size(), seed) & (top_bit - 1)) | top_bit};
}

Checksum sealed_checksum(const Block& block) {
  const auto& head = block.as<Seal>();
  const std::span bytes(block.bytes);
  if (head.magic == kSuperblockMagic || head.version == kFirstFormatVersion) {
    return {crc32c(bytes.subspan(offsetof(Seal, checksum_low) + sizeof head.checksum_low))};
  }
  return hash(bytes.subspan(offsetof(Seal, image_id)), head.image_id, Subject::kSealed, head.version, kShortBits);
}

}  // namespace

Checksum data_checksum(uint64_t image_id, Lba lba, const std::byte* block) {
  return hash({block, kBlockBytes}, image_id, Subject::kData, block_of(lba).value, kShortBits);
}

bool data_matches(Checksum expected, uint64_t image_id, Lba lba, const std::byte* block) {
  return expected == (is_crc(expected) ? Checksum{crc32c({block, kBlockBytes})} : data_checksum(image_id, lba, block));
}

Checksum page_checksum(uint64_t image_id, unsigned level, PageId first, const Block& contents) {
  return hash(contents.bytes, image_id, Subject::kPage, uint64_t{level} << 48 | first.value, 64);
}

bool page_matches(Checksum expected, uint64_t image_id, unsigned level, PageId first, const Block& contents) {
  if (!is_crc(expected)) return expected == page_checksum(image_id, level, first, contents);
  const std::array<uint32_t, 2> position{level, first.value};
  return expected.value == crc32c(contents.bytes, crc32c(std::as_bytes(std::span(position))));
}

void seal(Block& block, const Magic& magic, uint64_t image_id, uint8_t version) {
  auto& head = block.as<Seal>();
  head = {.magic = magic, .version = version, .image_id = image_id};
  const Checksum checksum = sealed_checksum(block);
  head.checksum_low = static_cast<uint32_t>(checksum.value);
  head.checksum_high = checksum.value >> 32 & kChecksumHighMask;
}

bool is_sealed(const Block& block, const Magic& magic, uint64_t image_id) {
  const auto& head = block.as<Seal>();
  if (head.magic != magic || head.image_id != image_id) return false;
  if (magic == kSuperblockMagic) return sealed_checksum(block).value == head.checksum_low;
  return sealed_checksum(block) == joined_checksum(head.checksum_low, head.checksum_high);
}

uint64_t hash_of(std::span<const std::byte> bytes) { return XXH64(bytes.data(), bytes.size(), 0); }

uint32_t crc32c(std::span<const std::byte> bytes, uint32_t seed) {
  // ISA-L only reads the buffer, despite its signature.
  auto* data = reinterpret_cast<unsigned char*>(const_cast<std::byte*>(bytes.data()));
  return ~crc32_iscsi(data, static_cast<int>(bytes.size()), ~seed);
}

}  // namespace logdisk

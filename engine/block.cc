#include "engine/block.h"

#include <isa-l/crc.h>

#include <cstring>

namespace logdisk {

uint32_t crc32c(std::span<const std::byte> bytes, uint32_t seed) {
  // ISA-L only reads the buffer, despite its signature.
  auto* data = reinterpret_cast<unsigned char*>(const_cast<std::byte*>(bytes.data()));
  return ~crc32_iscsi(data, static_cast<int>(bytes.size()), ~seed);
}

bool is_zero_block(const std::byte* block) {
  static constexpr Block kZeroes{};
  return std::memcmp(block, kZeroes.data(), kBlockBytes) == 0;
}

}  // namespace logdisk

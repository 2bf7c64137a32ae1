#include "engine/block.h"

#include <isa-l/crc.h>
#include <sys/mman.h>

#include <cstring>

namespace logdisk {
namespace {

Blocks allocate_aligned(size_t alignment, size_t bytes) {
  Blocks blocks(static_cast<Block*>(std::aligned_alloc(alignment, bytes)));
  if (!blocks) throw std::bad_alloc();
  return blocks;
}

}  // namespace

Blocks make_blocks(size_t count) { return allocate_aligned(kBlockBytes, count * kBlockBytes); }

Blocks make_bulk_blocks(size_t count) {
  const size_t bytes = divide_up(count * kBlockBytes, kHugePageBytes) * kHugePageBytes;
  Blocks blocks = allocate_aligned(kHugePageBytes, bytes);
  madvise(blocks.get(), bytes, MADV_HUGEPAGE);
  return blocks;
}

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

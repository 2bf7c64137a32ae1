#include "engine/base/block.h"

#include <sys/mman.h>

#include <bit>
#include <cstddef>
#include <cstdlib>
#include <cstring>
#include <new>

namespace logdisk {

void BlocksDeleter::operator()(Block* blocks) const {
  mapped_bytes > 0 ? void(munmap(blocks, mapped_bytes)) : std::free(blocks);
}

Blocks make_blocks(size_t count) {
  Blocks blocks(static_cast<Block*>(std::aligned_alloc(kBlockBytes, count * kBlockBytes)));
  if (!blocks) throw std::bad_alloc();
  return blocks;
}

// Uses mmap, since aligned_alloc would keep the alignment slack mapped, and transparent huge pages would fill it.
Blocks make_bulk_blocks(size_t count) {
  const size_t bytes = divide_up(count * kBlockBytes, kHugePageBytes) * kHugePageBytes;
  void* area = mmap(nullptr, bytes + kHugePageBytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (area == MAP_FAILED) throw std::bad_alloc();
  const size_t before = -std::bit_cast<uintptr_t>(area) % kHugePageBytes;
  std::byte* start = static_cast<std::byte*>(area) + before;
  if (before > 0) munmap(area, before);
  munmap(start + bytes, kHugePageBytes - before);
  madvise(start, bytes, MADV_HUGEPAGE);
  return {reinterpret_cast<Block*>(start), {bytes}};
}

Blocks map_bulk_blocks(int file, off_t offset, size_t count) {
  // MADV_COLLAPSE, of Linux 6.1. Unlike MADV_HUGEPAGE, it works on a tmpfs with the default settings.
  constexpr int kCollapse = 25;
  Blocks blocks = make_bulk_blocks(count);
  const size_t bytes = count * kBlockBytes;
  if (mmap(blocks.get(), bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, file, offset) == MAP_FAILED) {
    throw std::bad_alloc();
  }
  if (bytes >= kHugePageBytes) madvise(blocks.get(), bytes, kCollapse);
  return blocks;
}

bool is_zero_block(const std::byte* block) {
  static constexpr Block kZeroes{};
  return std::memcmp(block, kZeroes.data(), kBlockBytes) == 0;
}

}  // namespace logdisk

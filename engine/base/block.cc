#include "engine/base/block.h"

#include <sys/mman.h>

#include <bit>
#include <cstddef>
#include <cstring>
#include <new>

#if __has_include(<sanitizer/asan_interface.h>)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes)
#endif

namespace logdisk {
namespace {

size_t gap_to_multiple(const void* address, size_t alignment) { return -std::bit_cast<uintptr_t>(address) % alignment; }

}  // namespace

void BlocksDeleter::operator()(Block* blocks) const {
  mapped_bytes > 0 ? void(munmap(blocks, mapped_bytes)) : operator delete(allocation);
}

// Aligns by hand. glibc's aligned_alloc hands the slack to small objects, and without it a freed buffer is too short
// for the next of its size, so the heap grows with every request.
Blocks make_blocks(size_t count) {
  const size_t bytes = count * kBlockBytes;
  auto* area = static_cast<std::byte*>(operator new(bytes + kBlockBytes));
  const size_t before = gap_to_multiple(area, kBlockBytes);
  ASAN_POISON_MEMORY_REGION(area, before);
  ASAN_POISON_MEMORY_REGION(area + before + bytes, kBlockBytes - before);
  return {reinterpret_cast<Block*>(area + before), {.allocation = area}};
}

// Uses mmap, since aligned_alloc would keep the alignment slack mapped, and transparent huge pages would fill it.
Blocks make_bulk_blocks(size_t count) {
  const size_t bytes = divide_up(count * kBlockBytes, kHugePageBytes) * kHugePageBytes;
  void* area = mmap(nullptr, bytes + kHugePageBytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (area == MAP_FAILED) throw std::bad_alloc();
  const size_t before = gap_to_multiple(area, kHugePageBytes);
  std::byte* start = static_cast<std::byte*>(area) + before;
  if (before > 0) munmap(area, before);
  munmap(start + bytes, kHugePageBytes - before);
  madvise(start, bytes, MADV_HUGEPAGE);
  return {reinterpret_cast<Block*>(start), {.mapped_bytes = bytes}};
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

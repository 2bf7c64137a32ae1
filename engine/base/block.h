// A block in memory, aligned for direct I/O.
#pragma once

#include <sys/types.h>

#include <array>
#include <cstddef>
#include <memory>
#include <type_traits>

#include "engine/base/types.h"

namespace logdisk {

inline constexpr size_t kHugePageBytes = 2 * kMiB;

struct alignas(kBlockBytes) Block {
  std::array<std::byte, kBlockBytes> bytes;

  std::byte* data() { return bytes.data(); }
  [[nodiscard]] const std::byte* data() const { return bytes.data(); }

  // The block as one of the layouts in format.h.
  template <class Layout>
  Layout& as() {
    static_assert(sizeof(Layout) <= kBlockBytes && std::is_trivially_copyable_v<Layout>);
    return *reinterpret_cast<Layout*>(bytes.data());
  }
  template <class Layout>
  [[nodiscard]] const Layout& as() const {
    static_assert(sizeof(Layout) <= kBlockBytes && std::is_trivially_copyable_v<Layout>);
    return *reinterpret_cast<const Layout*>(bytes.data());
  }
};

// The deleter of Blocks: an array of blocks that is left uninitialised, so that memory is touched only when used.
struct BlocksDeleter {
  void operator()(Block* blocks) const;
  void* allocation = nullptr;
  size_t mapped_bytes = 0;
};
using Blocks = std::unique_ptr<Block[], BlocksDeleter>;  // NOLINT(modernize-avoid-c-arrays)
Blocks make_blocks(size_t count);
// Like make_blocks(), but in huge pages, so that an I/O has few scatter-gather entries. For long-lived I/O buffers.
Blocks make_bulk_blocks(size_t count);
// For a series of buffers of any size. A large one returns to the system when it is freed, where malloc would keep it.
inline Blocks make_passing_blocks(size_t count) {
  return count * kBlockBytes < kMiB ? make_blocks(count) : make_bulk_blocks(count);
}
// Like make_bulk_blocks(), but the blocks are those of a file in memory, from `offset` on.
Blocks map_bulk_blocks(int file, off_t offset, size_t count);

bool is_zero_block(const std::byte* block);

}  // namespace logdisk

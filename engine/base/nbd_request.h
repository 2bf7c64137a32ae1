// A request of the NBD protocol, as it travels. Fields are big-endian, and a write's data follows the header.
#pragma once

#include <cstdint>

namespace logdisk::nbd {

enum class Command : uint16_t { kRead = 0, kWrite = 1, kDisconnect = 2, kFlush = 3, kTrim = 4, kZero = 6 };

constexpr uint32_t kRequestMagic = 0x25609513;

struct [[gnu::packed]] RequestHeader {
  uint32_t magic;
  uint16_t flags;
  uint16_t command;
  uint64_t cookie;
  uint64_t offset;
  uint32_t bytes;
};

static_assert(sizeof(RequestHeader) == 28);

}  // namespace logdisk::nbd

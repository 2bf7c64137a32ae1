// The part of the NBD protocol that libnbd does not speak for us: a server's side. Fields are big-endian.
#pragma once

#include <array>
#include <cstdint>

#include "engine/base/nbd_request.h"

namespace logdisk::client {

constexpr uint16_t kHasFlags = 1 << 0;
constexpr uint16_t kReadOnly = 1 << 1;
constexpr uint16_t kCanFlush = 1 << 2;
constexpr uint16_t kCanFua = 1 << 3;
constexpr uint16_t kRotational = 1 << 4;
constexpr uint16_t kCanTrim = 1 << 5;
constexpr uint16_t kCanZero = 1 << 6;

using nbd::Command;
using nbd::kRequestMagic;
using nbd::RequestHeader;

constexpr uint64_t kGreetingMagic = 0x4e42444d41474943;
constexpr uint64_t kOldStyleMagic = 0x420281861253;
constexpr uint32_t kReplyMagic = 0x67446698;

// The whole of the "oldstyle" handshake, which is enough for a private socket with one export.
struct [[gnu::packed]] Greeting {
  uint64_t magic;
  uint64_t style;
  uint64_t bytes;
  uint32_t flags;
  std::array<char, 124> zeroes;
};

struct ReplyHeader {
  uint32_t magic;
  uint32_t error;
  uint64_t cookie;
};

static_assert(sizeof(Greeting) == 152 && sizeof(ReplyHeader) == 16);

}  // namespace logdisk::client

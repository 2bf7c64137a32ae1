// A fast device, beside the store, on which clients' flushes are made durable. One thread at a time may call.
#pragma once

#include <cstdint>
#include <span>

#include "engine/base/block.h"
#include "engine/base/types.h"

namespace logdisk {

inline constexpr uint64_t kDefaultLogBytes = kGiB;
inline constexpr uint64_t kLeastLogBytes = kMiB;
inline constexpr uint64_t kLeastLogDeviceBytes = 64 * kMiB;  // For a block device.

class LogDevice {
 public:
  virtual ~LogDevice() = default;

  [[nodiscard]] virtual uint64_t blocks() const = 0;
  virtual void read(uint64_t first, std::span<Block> blocks) = 0;
  // Durable on return. Says nothing of other writes.
  virtual void write(uint64_t first, std::span<Block> blocks) = 0;
  // Makes durable every write that ended before the call, by any process.
  virtual void sync() = 0;

  // Throws if writing would destroy something other than an earlier log, which `was_log` says that it held.
  virtual void require_spare(bool was_log) = 0;
  // Sets host space aside for all of it. An empty file first grows to `bytes`.
  virtual void allocate(uint64_t bytes) = 0;
};

}  // namespace logdisk

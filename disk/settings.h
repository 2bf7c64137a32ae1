// What a user can choose each time an image is opened.
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "cleaner/placement.h"
#include "cleaner/policy.h"
#include "disk/replica_settings.h"
#include "engine/base/clock.h"
#include "engine/base/types.h"

namespace logdisk {

struct Settings {
  uint64_t cache_bytes = 256 * kMiB;
  const Policy* cleaner = &kAdaptive;
  FillHoles fill_holes = FillHoles::kAuto;
  // How far back to keep recovery points. If unset, none are added, and those that exist are kept while there is room.
  std::optional<Duration> history;
  Duration history_interval = std::chrono::seconds(10);
  // Whether clients may not write. The image then changes only if a command asks for it.
  bool read_only = false;
  // Whether nbdkit serves each connection on several threads. It is only reported.
  bool parallel = false;
  // False for a command, which reports no change before it is durable.
  bool has_clients = true;
  // An nbdkit filter that acknowledges writes before the disk has them, if there is one. No client may resume then.
  std::string_view holding_filter;
  // The path of the log device, or empty for none, and the size of the file to make if it is missing.
  std::string log_device;
  std::optional<uint64_t> log_bytes;
  // Where the image's base is. Empty for the one that this machine has on record.
  std::string base;
  // Whether to open the image although flushed writes are lost with its last log device.
  bool accept_loss = false;
  ReplicaSettings replica;

  // Takes a plugin parameter. Returns false for an unknown key, and throws EINVAL for a bad value.
  bool set(std::string_view key, std::string_view value);
};

}  // namespace logdisk

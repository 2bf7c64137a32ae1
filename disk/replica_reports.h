// What is reported of a replica, as plain copies. control/replica_replies.cc turns these into JSON.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "engine/base/clock.h"
#include "engine/base/sizes.h"
#include "engine/base/types.h"

namespace logdisk {

// The counts are since the image was opened.
struct ReplicaStatus {
  std::string location;
  bool encrypted = false;
  std::optional<bool> fenced;  // Whether the service refuses to overwrite a head. Unknown until it is reached.
  Duration lag{};              // The most that losing the machine now would lose.
  std::optional<WallTime> newest_point;
  uint64_t points = 0;
  uint64_t stored_bytes = 0;
  uint64_t sent_bytes = 0;
  uint64_t received_bytes = 0;
  uint64_t requests = 0;
  uint64_t errors = 0;
  bool failing = false;  // Whether the last error still holds.
  std::string last_error;
  std::optional<WallTime> last_error_time;
};

struct ReplicaContents {
  struct Volume {
    std::string name;  // Empty for the main disk.
    uint64_t size_bytes;
  };
  struct Snapshot {
    std::string name;  // As an export's.
    WallTime time;
    uint64_t size_bytes;
  };
  // A reader that keeps objects from being collected.
  struct Hold {
    std::string object;
    std::string holder;
    std::optional<WallTime> expires;
  };

  std::string location;
  bool encrypted = false;
  std::string writer;  // Its host.
  uint64_t stored_bytes = 0;
  std::vector<WallTime> points;  // Oldest first.
  std::vector<Snapshot> snapshots;
  std::vector<Volume> volumes;  // At the newest point.
  std::vector<Hold> holds;
};

struct ReplicaFindings {
  std::string location;
  std::vector<std::string> problems;  // Each names an object.
  uint64_t points = 0;
  uint64_t snapshots = 0;
  uint64_t verified_bytes = 0;
  uint64_t lost_blocks = 0;  // The image could not read these when they were sent.
};

struct Restored {
  std::string point;  // Its lasting name.
  WallTime time;
  ImageSizes sizes;
  uint64_t volumes = 0;                                // Besides the main disk.
  std::map<std::string, std::vector<ByteRange>> lost;  // By volume. These read as zeroes.
};

}  // namespace logdisk

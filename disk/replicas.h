// What can be done with a replica and its key alone.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "disk/replica_reports.h"
#include "engine/base/progress.h"

namespace logdisk {

// As a user typed them.
struct ReplicaName {
  std::string location;
  std::optional<std::string> key_path;
};

struct RestoreRequest {
  std::string at;  // As an export's name. Empty for the newest point.
  bool lazy = false;
  bool force = false;
  std::optional<uint64_t> store_bytes;
};

// Whether the text can only name a replica, rather than an image.
bool names_replica(const std::string& text);

ReplicaContents list_replica(const ReplicaName& name);
// Reads and checks all that any point needs.
ReplicaFindings verify_replica(const ReplicaName& name, const Progress& progress);
// Makes a new image. Throws EEXIST (unless forced) or EBUSY rather than destroy something.
Restored restore_image(const ReplicaName& name, const std::string& image, const RestoreRequest& request,
                       const Progress& progress);

}  // namespace logdisk

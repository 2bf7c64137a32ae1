// Tells which export the client commands have attached as a file or a device. client-scripts/lib/record.sh describes
// the records that this reads.
#pragma once

#include <optional>
#include <string>

#include "engine/store/host_file.h"

namespace logdisk {

// The URI of the writable disk or volume that lies under the file or device, without any TLS settings.
std::optional<std::string> attached_export(const HostFile& file);

}  // namespace logdisk

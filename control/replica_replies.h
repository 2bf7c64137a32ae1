// A replica's reports as JSON. The keys of the status and of the list are a public interface.
#pragma once

#include "control/json.h"
#include "disk/replica_reports.h"

namespace logdisk {

Json as_json(const ReplicaStatus& status);
Json as_json(const ReplicaContents& contents);
Json as_json(const ReplicaFindings& findings);

}  // namespace logdisk

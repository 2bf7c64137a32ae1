// A disk's reports as JSON. The keys of the status and of the lists of points, volumes and clients
// are a public interface.
#pragma once

#include <vector>

#include "control/json.h"
#include "disk/reports.h"
#include "engine/base/sizes.h"

namespace logdisk {

// docs/status.md lists the keys.
Json as_json(const Status& status);
ImageSizes sizes_in(const Json& status);
// Each cell is its segments' utilisation, or "free" or "tables".
Json as_json(const SegmentMap& map);
Json as_json(const std::vector<PointInfo>& points);
Json as_json(const std::vector<VolumeInfo>& volumes);
Json as_json(const ClientList& list);
Json as_json(const Findings& findings);

}  // namespace logdisk

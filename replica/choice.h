// Which point of a replica a name means.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "engine/base/clock.h"
#include "replica/format.h"
#include "replica/head.h"

namespace logdisk::replica {

struct ChosenVolume {
  std::string name;  // Empty for the one that becomes the main disk, which is first.
  Stop stop;
};

struct Choice {
  std::string name;  // The lasting one: a snapshot's, or one with the exact time.
  WallTime time;
  std::vector<ChosenVolume> volumes;
  bool is_whole_image = true;  // False if it is a single volume, as the main disk.
};

// `at` is as an export's name. Empty means the newest instant, and a snapshot of the main disk brings those that were
// taken with it. A snapshot's exact time means that snapshot, since two may have one name. Throws ENOENT or EINVAL.
Choice choose_point(const Head& head, std::string_view at, WallTime now);

// After a repair, a snapshot is sent again. The first copy counts, since it is from before the damage.
std::vector<const Stop*> listed_snapshots(const Head& head);
// Like "before-upgrade" or "db@before-upgrade".
std::string export_name_of(const Head& head, const Stop& snapshot);

}  // namespace logdisk::replica

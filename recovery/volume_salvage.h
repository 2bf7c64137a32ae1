// A stage of repair: finds out which named volumes there are. One whose item is lost comes back as "recovered-ID",
// without an origin, so that no block that can be found is thrown away. No client may use the tables.
#pragma once

#include <set>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/volume_format.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"
#include "engine/tables/timelines.h"
#include "recovery/range_set.h"
#include "recovery/repair.h"
#include "recovery/repair_space.h"

namespace logdisk {

class VolumeSalvage {
 public:
  VolumeSalvage(Tables& tables, RepairReport& report)
      : tables_(tables), timelines_(tables.timelines), report_(report) {}

  // Reads what is left of the lists of volumes and of their points. `lost_pages` is as for salvage_tree().
  void load(const VolumeTotals& totals, const RangeSet& lost_pages, RepairSpace& space);
  // Makes sure that each block in the trees has a volume. Throws if a tree is malformed.
  void adopt_strays();
  // Makes sure that the block has a volume, unless that is known to be gone. Returns whether it has one.
  bool make_room_for(Lba lba, bool after_gap);
  // Follows an entry that a scan of the summaries found, if it makes, describes or deletes a volume.
  void follow(const Entry& entry, bool after_gap);
  // For an image that has no checkpoint left.
  void lose_list() { list_harmed_ = true; }

  // Sorts report.unvouched, whose blocks may be of any volume, by volume. A clone also cannot vouch for what its
  // origins cannot, nor for their blocks in `uncertain_past`.
  void report_doubts(const RangeSet& uncertain_past);

 private:
  void load_volume(const VolumeItem& item);
  Timeline& revive(VolumeId id);
  void cover(Lba lba, Epoch epoch);

  Tables& tables_;
  Timelines& timelines_;
  RepairReport& report_;
  bool list_harmed_ = false;
  std::set<VolumeId> revived_;
};

}  // namespace logdisk

// Makes a target equal to a point, or finds where it is not. A block that cannot be read from the image is named, and
// is left as it is in the target, which may have the last sound copy.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "cli/backup_source.h"
#include "cli/backup_target.h"
#include "engine/base/types.h"

namespace logdisk {

struct RangeList {
  static constexpr size_t kMostListed = 100;

  // Ranges may come in any order, but must not overlap.
  void add(uint64_t offset, uint64_t length);

  std::vector<ByteRange> first;
  uint64_t bytes = 0;  // Of all ranges, listed or not.
};

struct Transferred {
  uint64_t copied_bytes = 0;
  uint64_t zeroed_bytes = 0;
  RangeList differing;  // Only find_differences() lists these.
  RangeList damaged;
};

// Writes all that the source's for_each_change() lists, without reading the target.
Transferred copy_changes(BackupSource& source, BackupTarget& target);

// ---- These read the whole target. The source must have been opened without `since`.

Transferred copy_differences(BackupSource& source, BackupTarget& target);
Transferred find_differences(BackupSource& source, BackupTarget& target);
// For a target that should be right already. Its blocks are verified by the checksums in the image's map, as the
// image's own are, so only the blocks that fail are read from the image.
Transferred verify_and_mend(BackupSource& source, BackupTarget& target);

}  // namespace logdisk

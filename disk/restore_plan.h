// The order in which a restore makes volumes, so that clones share their data again. Private to disk/.
//
// A volume is first made to show each edition at which a clone forked from it, and only then its own. A scaffold, which
// is a volume that is deleted again, stands in for one that is not restored or cannot do that.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "engine/format/format.h"
#include "replica/choice.h"
#include "replica/format.h"
#include "replica/head.h"

namespace logdisk {

struct RestoreStep {
  enum class Kind { kCreate, kCopy, kRemove };

  // A volume at this step. It shows the edition in its first `shown_bytes`, and zeroes after those.
  struct Volume {
    std::string name;
    DiskSize size;
    replica::Edition shown{};
    uint64_t shown_bytes = 0;
  };

  Kind kind;
  Volume volume;
  std::optional<std::string> source;  // For kCreate: what to clone.
  replica::Edition wanted{};          // For kCopy.
};

// The main disk exists. It is empty or, with `lazy`, shows its edition already.
std::vector<RestoreStep> plan_restore(const replica::Head& head, const replica::Choice& choice, bool lazy);

}  // namespace logdisk

#include "cleaner/pruner.h"

namespace logdisk {
namespace {

constexpr uint64_t kVersionsPerStep = 512;

}  // namespace

bool Pruner::step(Lock& lock) {
  Tables& tables = engine_.tables;
  if (tables.totals.unpruned == 0) return false;
  if (!engine_.admit(lock, {})) return true;
  if (!next_) forgotten_at_start_ = tables.points_forgotten;

  std::optional<Version> version = tables.versions.seek(next_);
  Entry entry{.kind = EntryKind::kPruned};
  bool needed = false;
  if (version) {
    const Lba first = version->lba;
    for (uint64_t seen = 0; version && version->lba - first < kMaxEntryBlocks && seen < kVersionsPerStep;
         version = tables.versions.seek(next_)) {
      for (const Version& each : tables.versions.versions_of(version->lba)) {
        needed |= !tables.is_shown(each);
        ++seen;
      }
      next_ = version->lba + 1;
    }
    entry = {.kind = EntryKind::kPrune, .lba = first, .operand = next_ - first};
  } else {
    // A point deleted during the sweep calls for another.
    needed = forgotten_at_start_ == tables.points_forgotten;
    next_ = {};
  }
  if (needed) engine_.commit({&entry, 1});
  engine_.yield(lock);
  return true;
}

}  // namespace logdisk

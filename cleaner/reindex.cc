#include "cleaner/reindex.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/types.h"
#include "engine/cleaner_access.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/tables/block_map.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"
#include "engine/tables/version_tree.h"

namespace logdisk {
namespace {

struct Batch {
  std::vector<Version> lacking;
  std::optional<VersionTree::Key> next;
};

bool is_incomplete(const Tables& tables) {
  return std::ranges::any_of(tables.timelines.all(),
                             [](const Timeline& timeline) { return static_cast<bool>(timeline.unindexed); });
}

Batch find_lacking(CleanerAccess& engine, const VersionTree::Key& from, uint64_t most_seen) REQUIRES(engine_lock) {
  constexpr size_t kNodesAhead = 16;
  const Tables& tables = engine.tables();
  Batch batch;
  engine.visit_versions({from, {{UINT64_MAX}, kLive}, 0, kNodesAhead}, [&](const Version& version) {
    if (most_seen-- == 0) batch.next = {version.lba, version.death};
    if (!batch.next && version.death <= tables.timelines.of(version.lba).unindexed && tables.is_shown(version)) {
      batch.lacking.push_back(version);
    }
    return !batch.next;
  });
  engine.touch_to_index(batch.lacking);
  return batch;
}

}  // namespace

void complete_index(Engine& owner, Pruner& pruner, Lock& lock, const std::function<void()>& pause) {
  CleanerAccess engine(owner);
  const Tables& tables = engine.tables();
  // The capacity leaves room to index the versions of one long write, so a step adds no more than that.
  const uint64_t step = std::min(kMappingsPerPage, engine.geometry().longest_write_blocks());
  const uint64_t left_out = tables.versions_left_unindexed;
  for (std::optional<VersionTree::Key> next = VersionTree::Key{}; next;) {
    Batch batch;
    do {
      if (!is_incomplete(tables) || !engine.room().may_index(0)) return;
    } while (!engine.admit(lock, {.new_pages = tables.deaths.most_growth(step)}) ||
             !engine.load(lock, [&]() REQUIRES(engine_lock) { batch = find_lacking(engine, *next, step); }));
    engine.add_to_index(batch.lacking);
    next = batch.next;
    engine.yield(lock);
    const Unlocked unlocked(lock);
    pause();
  }
  // Versions that no point shows were not indexed, so only a sweep can find them. Finish pruning before the index is
  // marked complete.
  while (!tables.timelines.unpruned.empty()) pruner.step(lock);
  if (tables.versions_left_unindexed != left_out || !is_incomplete(tables)) return;
  engine.mark_index_complete();
}

}  // namespace logdisk

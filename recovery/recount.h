// A stage of repair: derives owners and counts from the map and the versions.
#pragma once

#include <functional>

#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/recovery_access.h"
#include "engine/tables/tables.h"

namespace logdisk {

// No client may use the engine, Segments::settle() must not have run, and the segments' counting must be off.
class Recount {
 public:
  explicit Recount(Engine& engine) : engine_(engine), tables_(engine_.tables()), geometry_(engine_.geometry()) {}

  // Rebuilds the owners table. If two blocks claim one place, the one whose checksum matches the data gets it. Throws
  // if a tree is malformed.
  void find_owners();
  // Recounts the segments and the totals. A block that does not own its place is marked as lost.
  void count();

  // Whether the store has the version's data at its place.
  bool holds(const Version& version);
  [[nodiscard]] bool is_data_place(Pba place) const;

 private:
  // `visit` may change the version's place. `again` says that an earlier version of the block has the same place.
  void for_each_version(const std::function<void(Version&, bool again)>& visit);
  void visit_block(Lba lba, const std::function<void(Version&, bool again)>& visit);
  void count_map_items();
  bool is_spoken_for(Pba place);
  bool owns(const Version& version);

  RecoveryAccess engine_;
  // No other thread uses the engine, so these need no lock.
  Tables& tables_;
  const Geometry& geometry_;
};

}  // namespace logdisk

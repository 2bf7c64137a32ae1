// Makes a new image from one point of a replica. Private to disk/.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <utility>
#include <vector>

#include "disk/open_image.h"
#include "disk/replica_reports.h"
#include "disk/replicas.h"
#include "disk/restore_plan.h"
#include "disk/unfinished_store.h"
#include "engine/base/clock.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/annex.h"
#include "engine/store/store.h"
#include "recovery/range_set.h"
#include "replica/archive.h"
#include "replica/choice.h"
#include "replica/format.h"
#include "replica/holds.h"
#include "replica/sealer.h"
#include "replica/source.h"

namespace logdisk {

class Restorer {
 public:
  // Chooses the point, holds it, and refuses what is known to fail. `holder` is for people to read.
  Restorer(const replica::Source& source, Clock& clock, const RestoreRequest& request, const std::string& holder);

  [[nodiscard]] const Geometry& geometry() const { return geometry_; }
  // Until it returns, the store is no image. It grows the store if the data needs that.
  Restored run(Store& store, Annex& annex, const Progress& progress);

 private:
  using Differences = std::vector<std::pair<Lba, replica::Piece>>;

  [[nodiscard]] Geometry plan() const;
  void require_feasible();
  [[nodiscard]] BaseItem as_base(uint64_t store_id) const;
  void put_lasting_hold(UnfinishedStore& store);
  void take_steps(OpenImage& image, const Progress& progress);
  void create(OpenImage& image, const RestoreStep& step);
  void set_quotas(OpenImage& image) const;
  // Gives the blocks that a step must write, some at a time, with the block up to which it has got.
  void find_differences(const RestoreStep& step, const std::function<void(const Differences&, Lba)>& take);
  void write(OpenImage& image, const std::string& volume, const Differences& blocks);
  void with_room(OpenImage& image, const std::function<void()>& change) const;

  const RestoreRequest request_;
  const std::string holder_;
  const uint64_t lasting_hold_ = replica::random_id();
  replica::Archive archive_;
  replica::HeldHead held_;
  const replica::Choice choice_;
  const Geometry geometry_;
  std::map<std::string, RangeSet> lost_;  // By volume.
};

}  // namespace logdisk

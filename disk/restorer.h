// Makes a new image from one point of a replica. Private to disk/.
#pragma once

#include <cstdint>
#include <functional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "disk/open_image.h"
#include "disk/replica_reports.h"
#include "disk/replicas.h"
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
#include "replica/edition_reader.h"
#include "replica/format.h"
#include "replica/holds.h"
#include "replica/source.h"

namespace logdisk {

class Restorer {
 public:
  // Chooses the point, and holds it. `holder` is for people to read.
  Restorer(const replica::Source& source, Clock& clock, const RestoreRequest& request, const std::string& holder);

  [[nodiscard]] const Geometry& geometry() const { return geometry_; }
  // Until it returns, the store is no image. It grows the store if the data needs that.
  Restored run(Store& store, Annex& annex, const Progress& progress);

 private:
  struct Target {
    VolumeId id;
    replica::Stop stop;
    RangeSet lost;
  };

  [[nodiscard]] Geometry plan() const;
  BaseItem hold_as_base();
  void restore_volumes(OpenImage& image);
  VolumeId add_volume(OpenImage& image, const replica::ChosenVolume& volume, const Target* source) const;
  [[nodiscard]] const Target* nearest_to(const replica::Stop& stop) const;
  void copy(OpenImage& image, Target& target, replica::Edition present);
  void write(OpenImage& image, Target& target, std::span<const std::pair<Lba, replica::Piece>> blocks);
  void with_room(OpenImage& image, const std::function<void()>& change) const;

  const RestoreRequest request_;
  replica::Archive archive_;
  replica::HeldHead held_;
  const replica::Choice choice_;
  const Geometry geometry_;
  std::vector<Target> targets_;  // In the order of choice_.volumes.
  Progress progress_;
  uint64_t done_blocks_ = 0;
  uint64_t total_blocks_ = 0;
};

}  // namespace logdisk

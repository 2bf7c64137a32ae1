// All volumes, how they descend from each other, and where among them blocks may be left to free.
// It knows nothing of single blocks. The engine's lock guards it.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <list>
#include <map>
#include <set>
#include <string>
#include <string_view>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "engine/tables/timeline.h"

namespace logdisk {

class Timelines {
 public:
  // Suspects are noted in aligned groups of this many blocks.
  static constexpr uint64_t kGroupBlocks = Deaths::kBlocks;

  // Begins with the main disk alone, without its points.
  Timelines(const Geometry& geometry, const Root& root);

  // ---- Looking

  [[nodiscard]] Timeline& main() const { return *main_; }
  [[nodiscard]] Timeline* find(VolumeId id) const;
  [[nodiscard]] Timeline* first_from(VolumeId id) const;
  // Throws EUCLEAN if there is none.
  [[nodiscard]] Timeline& at(VolumeId id) const;
  [[nodiscard]] Timeline& of(Lba lba) const { return at(volume_of(lba)); }
  // By id, so each origin comes before its clones.
  [[nodiscard]] const std::list<Timeline>& all() const { return all_; }
  std::list<Timeline>& all() { return all_; }
  [[nodiscard]] DiskSize size_of(const Timeline& timeline) const {
    return timeline.id == kMainDisk ? geometry_.disk_size() : timeline.profile.size;
  }
  [[nodiscard]] Lba end_of(const Timeline& timeline) const { return lba_in(timeline.id, {size_of(timeline).blocks}); }
  // Whether the block is a volume's, or a remnant's.
  [[nodiscard]] bool contains(Lba lba) const;
  // Whether the block shows an origin or the base unless its volume has a mapping for it.
  [[nodiscard]] bool has_origin(Lba lba) const;
  // Like "disk offset 4096" or "offset 4096 of volume 'a'".
  [[nodiscard]] std::string describe(Lba lba) const;

  // These leave out the main disk.
  [[nodiscard]] size_t count() const { return by_id_.size() - 1; }
  [[nodiscard]] size_t volume_count() const { return count() - remnants_; }
  [[nodiscard]] size_t point_count() const { return points_; }
  [[nodiscard]] size_t snapshot_count() const { return snapshots_; }
  [[nodiscard]] size_t pin_count() const { return pins_; }
  [[nodiscard]] VolumeId last_id() const { return last_id_; }
  // Rises whenever the points of a named volume change.
  [[nodiscard]] uint64_t point_changes() const { return point_changes_; }
  // Whether any volume has a point or a clone.
  [[nodiscard]] bool keep_any_past() const { return clones_ + points_ + main_->catalog.points().size() > 0; }

  // ---- Changing. These throw EUCLEAN rather than contradict what there is.

  Timeline& add(const VolumeItem& item);
  // Makes it a remnant.
  void mark_deleted(Timeline& timeline);
  // Removes a remnant that has no blocks, and one clone at most.
  void remove(Timeline& remnant);
  void add_point(Timeline& timeline, Point point);
  void extend_name(Timeline& timeline, Epoch point, std::string_view more);
  void forget_point(Timeline& timeline, Epoch point);
  // For `timeline` and all that descend from it: how many blocks their points show, and they share, is no longer known.
  void forget_counts(Timeline& timeline);
  void raise_last_id(VolumeId id) { last_id_ = std::max(last_id_, id); }

  // ---- What may be left to free

  // Assumes a deleted point in every gap between those that remain.
  void prune_everywhere(Timeline& timeline);
  void end_pruning(Timeline& timeline);
  // The block's past versions, or the origin's version that it hides, may be kept for clones that do not need them.
  void suspect(Lba lba);
  void ask_for_sweep(Timeline& timeline);

  BaseItem base;
  std::set<VolumeId> unpruned;
  // Those that are unswept, and remnants that may be ready to go.
  std::set<VolumeId> untidy;
  // The first block of each group with a suspect. A checkpoint saves their volumes as unswept.
  std::set<Lba> suspects;

 private:
  void link(Timeline& clone, VolumeId origin, Epoch fork);
  void unlink(Timeline& clone);
  void prune_around(Timeline& timeline, Epoch epoch);
  void note_merge_possible(const Timeline* timeline);
  void note_view_gone(Timeline& timeline, Epoch epoch);
  void sweep_down_from(Timeline* clone);

  const Geometry& geometry_;
  std::list<Timeline> all_;
  std::map<VolumeId, std::list<Timeline>::iterator> by_id_;
  Timeline* main_;
  VolumeId last_id_;
  size_t remnants_ = 0;
  size_t clones_ = 0;
  size_t points_ = 0;
  size_t snapshots_ = 0;
  size_t pins_ = 0;
  uint64_t point_changes_ = 0;
};

}  // namespace logdisk

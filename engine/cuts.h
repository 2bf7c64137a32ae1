// What a replica needs of the engine: where the volumes have changed, and instants at which to compare them.
//
// A cut ends an epoch in some volumes at one instant, so each block written later has a later birth. It may leave a pin
// in each: a hidden point that keeps that view readable. What has changed follows from the births alone, so a pin can
// be dropped at any time.
// Call Engine::admit() before each change, in the same hold of the lock. A change is durable after the next flush.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/stripe_set.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/points.h"

namespace logdisk {

struct Core;

class Cuts {
 public:
  // One block of a view. Beyond a volume's end, all is zero.
  struct Sighting {
    Pba place;            // kOriginPlace means the base.
    Epoch birth;          // The volume's epoch from which it has shown this: one if always, and zero if it was trimmed.
    Pba reference_place;  // What the reference shows there. Two places in use are equal only for one block.
  };
  using Stripe = std::array<Sighting, kStripeBlocks>;

  Cuts(Core& core, Points& points) : core_(core), points_(points) {}

  // From now on, notes each stripe whose contents change.
  void track() REQUIRES(engine_lock);
  // The stripes noted since the last call of StripeSet::take() on the result.
  StripeSet& changed() REQUIRES(engine_lock);
  // The last epoch in which the volume may have changed.
  [[nodiscard]] Epoch last_change(VolumeId volume) const REQUIRES(engine_lock);
  // How many of the volume's blocks have data in the store, as far as that is known.
  [[nodiscard]] uint64_t shown_blocks(VolumeId volume) const REQUIRES(engine_lock);

  [[nodiscard]] ReplicaMarks marks() const REQUIRES(engine_lock);
  void set_marks(ReplicaMarks marks) REQUIRES(engine_lock);
  // Cuts the volumes in one request, and returns their ended epochs. They get pins if there is room for those.
  // No rollback of them may be under way.
  std::vector<View> add(std::span<const VolumeId> volumes) REQUIRES(engine_lock);
  // A view that shows what the volume had when the epoch ended, if there still is one.
  [[nodiscard]] std::optional<View> exact_view(View ended) const REQUIRES(engine_lock);

  // ---- These throw EIO if a view is gone. Blocks are numbered within their volume.

  // The first stripe from `from` on in which the view may differ from the reference or, without one, may have data.
  std::optional<Lba> next_stripe(Lock& lock, View view, std::optional<View> reference, Lba from) REQUIRES(engine_lock);
  void look(Lock& lock, View view, std::optional<View> reference, Lba stripe, Stripe& found) REQUIRES(engine_lock);

 private:
  [[nodiscard]] Lba end_of(View view) const REQUIRES(engine_lock);
  Lba skip_shared(View one, View other, Lba from, Lba end) REQUIRES(engine_lock);

  Core& core_;
  Points& points_;
};

}  // namespace logdisk

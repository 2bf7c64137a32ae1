// Decides whether an image may be a replica's writer, and makes it that. Private to disk/.
//
// An image may write if the replica's head has one of its marks. Each upload brings a new mark, so a copy of the image
// that was made before the last upload does not have it. One thread at a time may use it.
#pragma once

#include <cstdint>
#include <optional>

#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "replica/archive.h"
#include "replica/head.h"
#include "replica/publisher.h"
#include "replica/sealer.h"

namespace logdisk {

class ReplicaClaim {
 public:
  ReplicaClaim(Engine& engine, bool takeover) : engine_(engine), may_take_over_(takeover) {}

  // Throws replica::kNotOurs, or ENOENT for a replica that has gone, unless claim() would go ahead. It writes nothing.
  void require_ours(const replica::Archive& archive, const std::optional<replica::Head>& newest) const
      EXCLUDES(engine_lock);
  // Begins a term. The image must be active.
  void claim(replica::Publisher& publisher) EXCLUDES(engine_lock);

 private:
  [[nodiscard]] ReplicaMarks marks() const EXCLUDES(engine_lock);
  replica::Head begin_replica(replica::Archive& archive);
  void make_ours(replica::Head& head);

  Engine& engine_;
  const bool may_take_over_;
  const uint64_t writer_ = replica::random_id();
  bool has_claimed_ = false;
  uint32_t term_ = 0;  // Of the last claim.
  bool has_own_mark_ = false;
};

}  // namespace logdisk

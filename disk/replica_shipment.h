// Gathers what one round sends to a replica, and publishes it. One thread at a time may use it. Private to disk/.
#pragma once

#include <cstddef>
#include <cstdint>
#include <set>
#include <span>
#include <vector>

#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/engine.h"
#include "replica/archive.h"
#include "replica/format.h"
#include "replica/head.h"
#include "replica/pack_writer.h"
#include "replica/publisher.h"

namespace logdisk {

// Gives the image a new mark beside `sent`, and makes it durable with all that came before. Returns that mark.
uint64_t renew_marks(Engine& engine, uint64_t sent, uint32_t location = 0) EXCLUDES(engine_lock);

// For ReplicaMarks. It is never zero.
uint32_t location_tag(const replica::Archive& archive);

class Shipment {
 public:
  // It leaves the head's first `fixed_runs` as they are.
  Shipment(Engine& engine, replica::Publisher& publisher, size_t fixed_runs)
      : packs(publisher.make_pack_writer()), engine_(engine), publisher_(publisher), fixed_runs_(fixed_runs) {}

  // Takes pieces whose units are in `packs`. The head must already say how far their line has got.
  void add(std::span<const replica::Piece> pieces);
  // Whether the head's index lacks pieces of the line so far.
  [[nodiscard]] bool holds(replica::LineId line) const { return lines_.contains(line); }

  // Puts the pieces in the head's index.
  void upload();
  // Uploads, and puts the head.
  void publish();
  // Publishes if an interruption would waste much.
  void publish_if_due();

  replica::PackWriter packs;

 private:
  Engine& engine_;
  replica::Publisher& publisher_;
  const size_t fixed_runs_;
  std::vector<replica::Piece> pieces_;
  std::set<replica::LineId> lines_;
  uint64_t blocks_ = 0;  // With data.
  Duration published_ = engine_.clock().elapsed();
};

}  // namespace logdisk

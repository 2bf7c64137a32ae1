// The workload's uploads to a replica.
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <stdexcept>
#include <utility>

#include "disk/replica_settings.h"
#include "disk/replicator.h"
#include "engine/base/at_exit.h"
#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "replica/bucket.h"
#include "testing/model.h"
#include "testing/replica_model.h"
#include "testing/seams.h"
#include "testing/workload.h"

namespace logdisk {

void Workload::choose_replica() {
  ReplicaSettings& settings = rig_.settings.replica;
  settings.source = replica_->service.source();
  settings.keep = std::chrono::milliseconds(random_.one_in(3) ? 0 : random_.below(3000));
  settings.limits = {.pack_bytes = random_.between(100, 3000),
                     .page_items = random_.between(8, 64),
                     .window_blocks = random_.between(1, 40),
                     .held_pieces = random_.between(8, 200),
                     .least_doubt_bytes = random_.below(4000),
                     .heads_per_sweep = random_.between(1, 20)};
  replica_->service.fault_odds = random_.one_in(3) ? 0 : random_.between(4, 100);
  // Now and then a server forgets the replica, and the next must find what it changed.
  if (random_.one_in(8)) settings = {};
}

void Workload::replicate() {
  Replicator* replicator = rig_.replicator();
  if (replicator == nullptr || has_failed()) return;
  const bool collects = replicator->wants_collecting() && !random_.one_in(4);
  // With company, pins are dropped and snapshots come and go.
  const unsigned guests = random_.one_in(2) ? kNobody : kAnybody;
  replica_->begin_upload(model_);
  is_replicating_ = true;
  const AtExit done([&] { is_replicating_ = false; });
  perform(collects ? "collecting" : "replicating", guests, [&] {
    try {
      for (int i = 0; collects && i < 6; ++i) replicator->collect();
      if (collects) return;
      const bool is_current = replicator->send([&](uint64_t /*bytes*/) { let_guests_in(); });
      const AllocationsMayFail ours(false);
      is_current ? replica_->require_current() : void(++tally_["uploads that made no point"]);
    } catch (const Error& error) {
      if (error.code() != replica::kPassingError && error.code() != EREMOTEIO) throw;
    }
  });
}

void Workload::verify_replica() {
  if (!replica_) return;
  replica_->verify();
  for (const auto& [event, times] : std::exchange(replica_->service.events, {})) tally_[event] += times;
}

// Once the faults stop, the replica catches up, and can mend any block.
void Workload::catch_up_and_heal() {
  Replicator* replicator = rig_.replicator();
  if (replicator == nullptr || rig_.store.host_limit_bytes) return;
  const uint64_t odds = std::exchange(replica_->service.fault_odds, 0);
  // A failed read may have asked the replica in vain, after which healing rests.
  if (odds != 0 && rig_.store.passing_faults() != 0) rig_.clock.advance(std::chrono::minutes(1));
  replica_->begin_upload(model_);
  quietly([&] {
    if (!replicator->send([](uint64_t /*bytes*/) {}))
      throw std::logic_error("the replica of an idle disk got no point");
    replica_->require_current();
    const Range range = pick_range(pick_volume());
    const Lba block{offset_of_sector(range.first) / kBlockBytes};
    const Pba place = rig_.place_of(block.value, range.volume);
    if (!is_own(place)) return;
    rig_.checkpoint();
    rig_.store.damage(place, [](Block& contents) { contents.bytes[7] ^= std::byte{1}; });
    rig_.engine().uncache(range.volume, {&block, 1});
    if (read_sectors(rig_.engine(), range.volume, range.first, range.count) != expected(range))
      throw std::logic_error("a healed block is wrong");
    require_clean(rig_.check());
    ++tally_["blocks healed"];
  });
  replica_->service.fault_odds = odds;
}

}  // namespace logdisk

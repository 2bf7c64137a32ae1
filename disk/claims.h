// The rules for the live volumes' resumable names: who may connect, who holds each volume,
// and whom a newcomer displaces.
// Changes to the holder and the token are in memory only, until OpenImage::save_lineage(). Private to disk/.
#pragma once

#include <cstdint>
#include <deque>
#include <optional>
#include <string_view>

#include "disk/clients.h"
#include "disk/export_name.h"
#include "disk/lineage_keeper.h"
#include "disk/peer.h"
#include "disk/reports.h"
#include "disk/tenures.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"

namespace logdisk {

class Claims {
 public:
  Claims(Clients& clients, LineageKeeper& lineage, Tenures& tenures)
      : clients_(clients), lineage_(lineage), tenures_(tenures) {}

  // Throws, with a sentence for the client's user, unless the name may connect. Changes nothing.
  void require_welcome(VolumeId volume, const ExportName& name, const Peer& peer, bool may_write) const
      REQUIRES(engine_lock);
  // The token to offer a client. Where nobody may write, a client caches the disk as unchanging, so its token also ends
  // once a server has let anybody write.
  [[nodiscard]] uint64_t token_for(VolumeId volume, bool may_write) const REQUIRES(engine_lock);
  // Throws EAGAIN if the seat has connected again since this connection was accepted, and so has given it up.
  void require_latest(const Client::Arrival& arrival) const REQUIRES(engine_lock);
  // Carries out a welcome client's verb, in the same hold of the lock. Returns once those it displaces are cut off.
  void enter(Lock& lock, const Client& client) REQUIRES(engine_lock);
  // Must come before a client's first change.
  void begin_writing(Lock& lock, Client& client) REQUIRES(engine_lock);

  // See Disk for these two.
  void evict(Lock& lock, std::string_view id) REQUIRES(engine_lock);
  void evict_holder(Lock& lock, VolumeId volume) REQUIRES(engine_lock);
  [[nodiscard]] std::optional<HolderInfo> holder(VolumeId volume) const REQUIRES(engine_lock);

 private:
  void require_unclaimed(VolumeId volume, const ExportName& name, const Peer& peer) const REQUIRES(engine_lock);
  void evict_attachment(VolumeId volume, uint64_t attachment) REQUIRES(engine_lock);

  Clients& clients_;
  LineageKeeper& lineage_;
  Tenures& tenures_;
  std::deque<uint64_t> evicted_ GUARDED_BY(engine_lock);  // Attachments, oldest first.
};

}  // namespace logdisk

// Each volume's token, which clients resume by, and its holder. The main disk's are those of the image's lineage.
//
// A named volume's token follows from the lineage's `volumes_token` and from its own counts of rollbacks and takeovers.
// So it ends with a loss of writes or with its own rollback, in the same log entry, and outlasts what befalls others.
// Changes are in memory only, until OpenImage::save_lineage(). Private to disk/.
#pragma once

#include <cstdint>
#include <map>
#include <string_view>

#include "disk/lineage_keeper.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/format/volume_format.h"

namespace logdisk {

class Tenures {
 public:
  struct Tenure {
    uint64_t token;
    Holder holder;
  };

  Tenures(Engine& engine, LineageKeeper& lineage) : engine_(engine), lineage_(lineage) {}

  [[nodiscard]] Tenure now(VolumeId volume) const REQUIRES(engine_lock);
  // Why `token` is not the volume's present one.
  [[nodiscard]] std::string_view why_ended(VolumeId volume, uint64_t token) const REQUIRES(engine_lock);
  void set_holder(VolumeId volume, const Holder& holder) REQUIRES(engine_lock);
  // Also ends the token.
  void take_over(VolumeId volume, const Holder& holder) REQUIRES(engine_lock);

  // These two are about the named volumes. The image must be active for save().
  [[nodiscard]] bool is_saved() const REQUIRES(engine_lock) { return saved_changes_ == changes_; }
  void save(Lock& lock) REQUIRES(engine_lock);

 private:
  // The fields of VolumeProfile.
  struct Claim {
    uint32_t takeovers;
    uint64_t holder_token;
    Holder holder;
  };

  [[nodiscard]] Claim claim_on(const VolumeItem& volume) const REQUIRES(engine_lock);
  [[nodiscard]] uint64_t token_of(const VolumeItem& volume, uint32_t takeovers, uint32_t rollbacks) const;
  void change(VolumeId id, uint32_t more_takeovers, const Holder& holder) REQUIRES(engine_lock);

  Engine& engine_;
  LineageKeeper& lineage_;
  std::map<VolumeId, Claim> unlogged_ GUARDED_BY(engine_lock);
  uint64_t changes_ GUARDED_BY(engine_lock) = 0;
  uint64_t saved_changes_ GUARDED_BY(engine_lock) = 0;
};

}  // namespace logdisk

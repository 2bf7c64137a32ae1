#include "disk/tenures.h"

#include <algorithm>
#include <array>
#include <cstdint>
#include <span>
#include <string_view>

#include "disk/volume_names.h"
#include "engine/base/engine_lock.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/volume_format.h"

namespace logdisk {

Tenures::Claim Tenures::claim_on(const VolumeItem& volume) const {
  const auto found = unlogged_.find(volume.id);
  const VolumeProfile& profile = volume.profile;
  return found != unlogged_.end() ? found->second : Claim{profile.takeovers, profile.holder_token, profile.holder};
}

uint64_t Tenures::token_of(const VolumeItem& volume, uint32_t takeovers, uint32_t rollbacks) const {
  const std::array<uint64_t, 4> facts{lineage_.now().volumes_token, volume.id.value, takeovers, rollbacks};
  return hash_of(std::as_bytes(std::span(facts))) | 1;
}

Tenures::Tenure Tenures::now(VolumeId volume) const {
  if (volume == kMainDisk) {
    const Lineage lineage = lineage_.now();
    return {lineage.token, lineage.holder};
  }
  const VolumeItem& item = require_volume(engine_.volumes(), volume);
  const Claim claim = claim_on(item);
  const uint64_t token = token_of(item, claim.takeovers, item.rollbacks);
  return {token, claim.holder_token == token ? claim.holder : Holder{}};
}

std::string_view Tenures::why_ended(VolumeId volume, uint64_t token) const {
  if (volume == kMainDisk) return describe(lineage_.now().cause);
  constexpr uint32_t kMostMissed = 8;
  const VolumeItem& item = require_volume(engine_.volumes(), volume);
  for (uint32_t rollbacks = 0; rollbacks < kMostMissed; ++rollbacks) {
    for (uint32_t takeovers = 0; takeovers < kMostMissed; ++takeovers) {
      if (token_of(item, claim_on(item).takeovers - takeovers, item.rollbacks - rollbacks) != token) continue;
      return describe(rollbacks > 0 ? Break::kRollback : Break::kTakeover);
    }
  }
  return "the volume was made anew, or acknowledged writes may have been lost, as in a power cut, a repair or a "
         "restore of the image";
}

void Tenures::set_holder(VolumeId volume, const Holder& holder) {
  volume == kMainDisk ? lineage_.set_holder(holder) : change(volume, 0, holder);
}

void Tenures::take_over(VolumeId volume, const Holder& holder) {
  volume == kMainDisk ? lineage_.renew(Break::kTakeover, holder) : change(volume, 1, holder);
}

void Tenures::change(VolumeId id, uint32_t more_takeovers, const Holder& holder) {
  const VolumeItem& item = require_volume(engine_.volumes(), id);
  const uint32_t takeovers = claim_on(item).takeovers + more_takeovers;
  unlogged_[id] = {takeovers, token_of(item, takeovers, item.rollbacks), holder};
  ++changes_;
}

void Tenures::save(Lock& lock) {
  if (is_saved()) return;
  while (!unlogged_.empty()) {
    if (!engine_.admit(lock, {})) continue;
    const auto& [id, claim] = *unlogged_.begin();
    if (const VolumeItem* item = engine_.volumes().find(id)) {
      VolumeProfile profile = item->profile;
      profile.takeovers = claim.takeovers;
      profile.holder_token = claim.holder_token;
      profile.holder = claim.holder;
      engine_.volumes().describe(id, profile);
    }
    unlogged_.erase(unlogged_.begin());
  }
  const uint64_t logged = changes_;
  engine_.flush_now(lock);
  saved_changes_ = std::max(saved_changes_, logged);
}

}  // namespace logdisk

#include "engine/healing.h"

#include <fmt/core.h>

#include <algorithm>
#include <vector>

#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/format/checksum.h"
#include "engine/healer.h"
#include "engine/lookup.h"
#include "engine/store/store.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"

namespace logdisk {
namespace {

// The block as the view's volume has it and, if that is a clone, as the origin that wrote it does: the replica may not
// have the clone yet. Empty if the view has another mapping by now.
std::vector<Healer::Wanted> identify(Core& core, Lock& lock, View view, Lba block, const Mapping& mapping)
    REQUIRES(engine_lock) {
  Tables& tables = core.tables;
  const auto wanted_of = [&](const Timeline& volume, const Version& own) REQUIRES(engine_lock) {
    return Healer::Wanted{volume.id,           volume.profile.name,       block, own.birth, own.death,
                          tables.totals.marks, is_crc(mapping.checksum())};
  };
  Mapping now{};
  std::vector<Healer::Wanted> wanted;
  tables.pages.load(lock, [&]() REQUIRES(engine_lock) {
    require_view(core, view);
    now = tables.resolve(view, block);
    const Timeline* volume = &tables.timelines.at(view.volume);
    Version own = tables.views.own(*volume, tables.epoch_of(view), block);
    wanted = {wanted_of(*volume, own)};
    for (; own.place == kOriginPlace && volume->origin != nullptr; volume = volume->origin)
      own = tables.views.own(*volume->origin, volume->fork, block);
    if (volume->id != view.volume) wanted.push_back(wanted_of(*volume, own));
  });
  if (now.place() != mapping.place() || now.checksum() != mapping.checksum() || now.birth != mapping.birth) return {};
  return wanted;
}

// The block goes back to its own place, so no table changes, and a torn write leaves it as bad as it was. Holding the
// lock keeps the place from being reused, and a durable write cannot overtake a later one.
void rewrite(Core& core, Lba lba, Pba place, Block& contents) REQUIRES(engine_lock) {
  const Transfer transfer{byte_offset(place), contents.data(), kBlockBytes};
  if (!core.healer->may_rewrite() || !core.log.failure().empty() ||
      !core.store.allocate(transfer.offset, transfer.bytes)) {
    return core.note_damage(lba, place);
  }
  try {
    core.log.or_fail([&] { core.store.write({&transfer, 1}, WriteMode::kDurable); });
  } catch (const Error&) {
    return core.note_damage(lba, place);
  }
  ++core.counters.healed_blocks;
  if (core.tables.damage.remove({lba, place})) core.bells.checkpoint.ring();
  log(LogLevel::kWarning, fmt::format("the damaged block at {} was healed from the replica; check the store's device",
                                      core.tables.timelines.describe(lba)));
}

}  // namespace

Healing heal(Core& core, Lock& lock, View view, Lba block, const Mapping& mapping, Block& contents) {
  if (core.healer == nullptr) return Healing::kNoCopy;
  const std::vector<Healer::Wanted> wanted = identify(core, lock, view, block, mapping);
  if (wanted.empty()) return Healing::kOvertaken;
  const auto is_right = [&] { return data_matches(mapping.checksum(), core.image_id, block, contents.data()); };
  bool found = false;
  {
    const Unlocked unlocked(lock);
    found = std::ranges::any_of(wanted, [&](const Healer::Wanted& one) {
      // A replica may have dropped a past version and offer another, which a CRC does not always tell apart.
      return (!one.has_weak_checksum || one.death == kLive) && core.healer->find_copy(one, contents, is_right);
    });
  }
  if (identify(core, lock, view, block, mapping).empty()) return Healing::kOvertaken;
  if (!found) return Healing::kNoCopy;
  ++core.counters.bad_blocks;
  rewrite(core, lba_in(view.volume, block), mapping.place(), contents);
  return Healing::kDone;
}

}  // namespace logdisk

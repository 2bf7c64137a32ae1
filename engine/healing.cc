#include "engine/healing.h"

#include <fmt/core.h>

#include <optional>

#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/format/checksum.h"
#include "engine/healer.h"
#include "engine/lookup.h"
#include "engine/store/store.h"
#include "engine/tables/tables.h"

namespace logdisk {
namespace {

// Nothing if the view has another mapping by now.
std::optional<Healer::Wanted> identify(Core& core, Lock& lock, View view, Lba block, const Mapping& mapping)
    REQUIRES(engine_lock) {
  Tables& tables = core.tables;
  Mapping now{};
  Version own{};
  tables.pages.load(lock, [&]() REQUIRES(engine_lock) {
    require_view(core, view);
    now = tables.resolve(view, block);
    own = tables.views.own(tables.timelines.at(view.volume), tables.epoch_of(view), block);
  });
  if (now.place() != mapping.place() || now.checksum() != mapping.checksum() || now.birth != mapping.birth)
    return std::nullopt;
  return Healer::Wanted{view.volume,
                        tables.timelines.at(view.volume).profile.name,
                        block,
                        own.birth,
                        own.death,
                        tables.totals.marks,
                        is_crc(mapping.checksum())};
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
  const std::optional<Healer::Wanted> wanted = identify(core, lock, view, block, mapping);
  if (!wanted) return Healing::kOvertaken;
  // A replica may have dropped a past version and offer another, which a CRC does not always tell apart.
  if (wanted->has_weak_checksum && wanted->death != kLive) return Healing::kNoCopy;
  bool found = false;
  {
    const Unlocked unlocked(lock);
    found = core.healer->find_copy(
        *wanted, contents, [&] { return data_matches(mapping.checksum(), core.image_id, block, contents.data()); });
  }
  if (!identify(core, lock, view, block, mapping)) return Healing::kOvertaken;
  if (!found) return Healing::kNoCopy;
  ++core.counters.bad_blocks;
  rewrite(core, lba_in(view.volume, block), mapping.place(), contents);
  return Healing::kDone;
}

}  // namespace logdisk

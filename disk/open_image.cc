#include "disk/open_image.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string_view>
#include <utility>

#include "cleaner/cleaner.h"
#include "cleaner/rehash.h"
#include "cleaner/reindex.h"
#include "disk/base_finder.h"
#include "disk/replica_healer.h"
#include "disk/replica_settings.h"
#include "disk/settings.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/padded_text.h"
#include "engine/base/progress.h"
#include "engine/base/sizes.h"
#include "engine/base/types.h"
#include "engine/base/units.h"
#include "engine/demand.h"
#include "engine/engine.h"
#include "engine/figures.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/format/volume_format.h"
#include "engine/store/base.h"
#include "engine/store/location.h"
#include "engine/store/store.h"
#include "recovery/header.h"
#include "recovery/log_device_keeper.h"
#include "recovery/roll_forward.h"

namespace logdisk {
namespace {

// After this many steps that gain no free segment, the cleaner turns greedy, and a checkpoint releases the segments
// that the log's tail holds.
constexpr uint64_t kPatientSteps = 8;
// Packing the tables reads all their inner pages, so it waits until it can free one table segment in this many.
constexpr uint64_t kTableSegmentsPerSurplus = 64;

// A server uses only the replica that its operator gave, and a command that may write uses the last server's.
std::unique_ptr<Healer> healer_of(const Header& header, Annex& annex, Clock& clock, const Settings& settings,
                                  bool writable) {
  const uint64_t image_id = header.root().seal.image_id;
  const ReplicaSettings named = settings.has_clients || !writable || settings.replica.is_set()
                                    ? settings.replica
                                    : ReplicaSettings::of_record(annex.recall(Annex::Memo::kReplica, image_id));
  if (!named.is_set()) return nullptr;
  return std::make_unique<ReplicaHealer>(named.source, clock, writable && !settings.read_only);
}

// A server opens only the path that its operator gave. A command has no such parameter, and tries the root's.
LogDeviceChoice log_device_of(const Settings& settings, const Store& store, const std::shared_ptr<Base>& base) {
  if (base && !settings.log_device.empty() && share_storage(base->source(), settings.log_device)) {
    throw Error(EINVAL, "the log device '{}' is the base, which must never be written; name another",
                settings.log_device);
  }
  return {.path = settings.log_device,
          .bytes = settings.log_bytes,
          .accept_loss = settings.accept_loss,
          .search = !settings.has_clients,
          .commits = settings.has_clients && !settings.read_only && store.writable()};
}

}  // namespace

OpenImage::OpenImage(Store& store, Annex& annex, Clock& clock, const Header& header, const Settings& settings,
                     uint64_t seed)
    : OpenImage(store, annex, find_base(header.root().base, header.root().seal.image_id, annex, clock, settings), clock,
                header, settings, seed) {}

OpenImage::OpenImage(Store& store, Annex& annex, const std::shared_ptr<Base>& base, Clock& clock, const Header& header,
                     const Settings& settings, uint64_t seed)
    : OpenImage(
          store, annex, base,
          std::make_unique<LogDeviceKeeper>(annex, header, log_device_of(settings, store, base), store.writable()),
          clock, header, settings, seed) {}

OpenImage::OpenImage(Store& store, Annex& annex, const std::shared_ptr<Base>& base,
                     std::unique_ptr<LogDeviceKeeper> keeper, Clock& clock, const Header& header,
                     const Settings& settings, uint64_t seed) try
    : log_device(std::move(keeper)),
      healer(healer_of(header, annex, clock, settings, store.writable())),
      restored_from(base && base->is_replica() ? base : nullptr),
      engine(store, clock, *this, header.geometry, header.root(),
             {settings.cache_bytes, settings.cleaner->survivors_keep_age, base, healer.get()}),
      checkpointer(engine, header),
      lineage(engine, checkpointer, annex, *log_device, header,
              roll_forward(engine, header, annex, *log_device, static_cast<uint32_t>(seed)), seed),
      tenures(engine, lineage),
      cleaner(engine, *settings.cleaner, settings.fill_holes),
      defragmenter(engine, cleaner),
      pruner(engine),
      snapshots(engine, lineage),
      volumes(engine, snapshots),
      history(engine, snapshots, settings),
      annex_(annex),
      read_only_(settings.read_only),
      has_clients_(settings.has_clients && !settings.read_only) {
} catch (const Error& error) {
  // Recovery writes nothing, so any error other than damage or lost commits is a failed read.
  if (error.code() == EUCLEAN || error.code() == ENOMEDIUM) throw;
  require_readable(store);
  throw unreadable(error.cause());
}

void OpenImage::activate(VolumeId volume) {
  allow_writing();
  lineage.save();
  Lock lock(engine.mutex());
  tenures.save(lock);
  if (const std::optional<View> target = engine.rollback().target();
      target && (volume == kEveryVolume || volume == target->volume)) {
    engine.rollback().finish(lock, ignore_progress);
  }
  engine.bells().cleaner.nudge();
}

void OpenImage::grow(const SizeRequest& request) {
  {
    // Validate the request first: allow_writing() raises the format version, which a refused request must not do.
    const Lock lock(engine.mutex());
    plan_growth(engine.geometry(), request);
  }
  allow_writing();
  checkpointer.grow(request);
}

void OpenImage::allow_writing() {
  if (!engine.writable()) throw Error(EROFS, "the image is open read-only; check its permissions");
  if (active_) return;
  prepare_store();
  active_ = true;
}

void OpenImage::prepare_store() {
  {
    const Lock lock(engine.mutex());
    if (!active_ && !engine.allocate_parts_in_use()) throw no_space(Shortage::kSegments);
  }
  checkpointer.mend();
  lineage.open(has_clients_);
}

// Only a client or a command may raise the format version.
bool OpenImage::may_write_unasked() const {
  return active_ || (!read_only_ && engine.writable() && checkpointer.format_version() == kFormatVersion);
}

void OpenImage::save_lineage() {
  Lock lock(engine.mutex());
  if (!may_write_unasked() || (lineage.is_saved() && tenures.is_saved())) return;
  lock.unlock();
  allow_writing();
  lineage.save();
  lock.lock();
  tenures.save(lock);
}

void OpenImage::store_inheritance() {
  const bool has_memory = lineage.found_whole() && lineage.now().staging != 0;
  if (!has_memory && !lineage.names_log_device()) return;
  try {
    if (may_write_unasked()) allow_writing();
  } catch (const Error& error) {
    log(LogLevel::kWarning, fmt::format("the last server's writes cannot be stored yet: {}", error.what()));
  }
}

void OpenImage::flush() {
  engine.flush();
  if (!log_device->is_chosen()) return;
  Lock lock(engine.mutex());
  if (!engine.log_device_failed() || !lineage.names_log_device()) return;
  engine.flush_now(lock);
  lock.unlock();
  lineage.drop_log_device();
}

void OpenImage::save_damage() {
  if (!may_write_unasked() || !checkpointer.has_unsaved_damage()) return;
  try {
    prepare_store();
    checkpointer.run_if([] { return true; });
  } catch (const Error& error) {
    log(LogLevel::kWarning, fmt::format("the list of known damage cannot be saved: {}", error.what()));
  }
}

bool OpenImage::maintain(Mood mood) {
  Lock lock(engine.mutex());
  if (!active_ || !engine.failure().empty()) return false;
  bool worked = pins.step(lock);
  worked |= history.step(lock);
  worked |= pruner.step(lock);
  worked |= defragmenter.step_urgently(lock);
  worked |= cleaner.step(lock, mood);
  if (worked || mood < Mood::kIdle) return worked;
  return engine.rollback().step(lock) || defragmenter.step(lock) || checkpoint_if_changed(lock) ||
         shrink_tables(lock, false) || cleaner.return_space(lock);
}

void OpenImage::prune_all(const std::function<void()>& pause) {
  Lock lock(engine.mutex());
  const uint64_t surplus = engine.space().surplus_table_segments;
  const uint64_t written = engine.space().written_blocks;
  // Clients that keep writing may keep making work, which is then left to the background.
  while ((pruner.has_backlog() || engine.space().written_blocks == written) && pruner.step(lock)) {
    const Unlocked unlocked(lock);
    if (pause) pause();
  }
  if (engine.space().surplus_table_segments > surplus ||
      (engine.points().all().empty() && engine.volumes().named_count() == 0)) {
    shrink_tables(lock, false);
  }
}

void OpenImage::flatten(const Progress& progress) {
  Lock lock(engine.mutex());
  for (lock.unlock(); engine.flatten_some();) {
    lock.lock();
    const BaseItem item = engine.base_item();
    lock.unlock();
    if (item.size.blocks > 0) progress(byte_offset(item.flattened), item.size.bytes());
  }
  // The user may remove the base as soon as this returns.
  lock.lock();
  engine.flush_now(lock);
}

void OpenImage::release_base() {
  if (restored_from) restored_from->release();
  forget_base(annex_, engine.image_id());
}

void OpenImage::upgrade(const Progress& progress) {
  Lock lock(engine.mutex());
  rehash_all(engine, lock, progress);
  complete_index(engine, pruner, lock, [&] { progress(1, 1); });
  checkpoint_if_changed(lock);
}

void OpenImage::compact(const Progress& progress) {
  prune_all();
  Lock lock(engine.mutex());
  // Half of the progress bar is for putting blocks in order, and half for cleaning the garbage that this leaves.
  const uint64_t half = engine.geometry().disk_bytes();
  defragmenter.reorder_all(lock, [&](uint64_t done, uint64_t total) {
    progress(static_cast<uint64_t>(ratio(done, total) * static_cast<double>(half)), 2 * half);
  });
  checkpoint_if_changed(lock);
  shrink_tables(lock, true);
  cleaner.retry_stuck();
  const uint64_t garbage = engine.space().garbage_blocks;
  // Clients may add garbage as fast as it is cleaned, so the number of steps is bounded.
  for (uint64_t steps = engine.space().touched_segments; steps > 0 && cleaner.step(lock, Mood::kThorough); --steps) {
    const double part = ratio(excess(garbage, engine.space().garbage_blocks), garbage);
    const Unlocked unlocked(lock);
    progress(half + static_cast<uint64_t>(part * static_cast<double>(half)), 2 * half);
  }
  checkpoint_if_changed(lock);
  for (uint64_t steps = engine.space().touched_segments; steps > 0 && cleaner.return_space(lock); --steps) continue;
}

void OpenImage::make_room(Lock& lock, const Demand& demand) {
  const Shortage shortage = engine.shortage(demand);
  if (shortage == Shortage::kNone) return;
  if (shortage == Shortage::kHoles) return engine.flush_now(lock);
  if (shortage == Shortage::kNoHoles) return cleaner.refill_holes(lock);
  if (shortage == Shortage::kQuota) return make_room_in_quota(lock, demand.volume);
  if (shortage == Shortage::kRollback) return void(engine.rollback().step(lock));
  if (shortage == Shortage::kCheckpoint) {
    checkpoint_if(lock, [this]() REQUIRES(engine_lock) { return engine.checkpoint_overdue(); });
    return;
  }
  if (shortage == Shortage::kSegments) {
    if (free_segments(lock, demand) || (cleaner.retry_stuck() && free_segments(lock, demand))) return;
  }
  // These may free pinned blocks. They admit their own entries with an empty demand, so skip them for such a demand, or
  // they would recurse.
  if (demand.log_blocks + demand.new_versions + demand.new_pages > 0 && (pins.give_way(lock) || pruner.step(lock)))
    return;
  if (may_drop_history(demand, shortage) && history.give_way(lock)) return;
  if (!shrink_tables(lock, true) && engine.shortage(demand) == shortage) throw no_space(shortage);
}

void OpenImage::make_room_in_quota(Lock& lock, VolumeId volume) {
  const VolumeItem* item = engine.volumes().find(volume);
  if (item == nullptr) return;
  // Another volume's work is no reason to keep this writer waiting.
  const bool may_shrink = item->unpruned != 0 || engine.volumes().has_clones(volume) || pruner.has_backlog();
  const VolumeItem before = *item;
  if (pins.give_way(lock, volume) || (may_shrink && pruner.step(lock)) || history.give_way(lock, volume)) return;
  throw Error(ENOSPC,
              "the volume '{}' has reached its quota of {}; trim it, {}or raise the quota with `logdisk resize "
              "--volume --quota`",
              text_of(before.profile.name), format_size(before.profile.quota_blocks * kBlockBytes),
              before.own_blocks > before.live_blocks ? "delete a snapshot or a clone of it, " : "");
}

// The writer does the cleaner's work itself if nobody else is. Returns false if that leads nowhere.
bool OpenImage::free_segments(Lock& lock, const Demand& demand) {
  // Near the limit of capacity a step gains only a block or so, so a whole segment can take very many steps.
  const uint64_t hopeless = 4 * uint64_t{engine.geometry().segment_blocks};
  uint64_t most_free = 0;
  uint64_t written = engine.space().written_blocks;
  for (uint64_t futile = 0; engine.shortage(demand) == Shortage::kSegments;) {
    engine.throw_if_failed();
    if (futile > hopeless) return false;
    const Space space = engine.space();
    const uint64_t free = space.available_segments + space.dying_segments;
    const bool others_advanced = std::exchange(written, space.written_blocks) != written;
    futile = free > most_free || others_advanced ? 0 : futile + 1;
    most_free = others_advanced ? free : std::max(most_free, free);
    if (cleaner.await_step(lock)) continue;

    const bool freed = cleaner.free_some(lock, futile >= kPatientSteps);
    if (freed && (futile == 0 || futile % kPatientSteps != 0)) continue;
    if (engine.space().recent_segments > 0) {
      checkpoint_if(lock, [&]() REQUIRES(engine_lock) { return engine.space().recent_segments > 0; });
    } else if (!freed) {
      return engine.shortage(demand) != Shortage::kSegments;
    }
  }
  return true;
}

// Whether to drop recovery points to meet a demand. They are kept if the demand is a rollback's, which may yet be
// refused, or if the shortage comes from unreadable segments, which may soon be readable again.
bool OpenImage::may_drop_history(const Demand& demand, Shortage shortage) const {
  const Space space = engine.space();
  const bool unreadable = shortage == Shortage::kSegments && space.stuck_segments > 0 && !space.host_full;
  return demand.log_blocks + demand.new_versions > 0 && !demand.dispensable && !unreadable;
}

bool OpenImage::checkpoint_if(Lock& lock, const std::function<bool()>& wanted) {
  const Unlocked unlocked(lock);
  return checkpointer.run_if(wanted);
}

bool OpenImage::checkpoint_if_changed(Lock& lock) {
  const Unlocked unlocked(lock);
  return checkpointer.run_if_changed();
}

bool OpenImage::shrink_tables(Lock& lock, bool desperate) {
  const uint64_t least = desperate ? 0 : engine.space().table_segments / kTableSegmentsPerSurplus + 1;
  if (engine.space().surplus_table_segments < least) return false;
  const Unlocked unlocked(lock);
  return checkpointer.shrink_tables(least);
}

Error OpenImage::no_space(Shortage shortage) const {
  const Space space = engine.space();
  if (space.host_full) return {ENOSPC, "the host has no room for the image to grow; free some space there"};
  if (space.stuck_segments > 0 && shortage == Shortage::kSegments) {
    return {ENOSPC,
            "{} segment(s) cannot be cleaned, since they are unreadable or the host is full; "
            "run `logdisk check` and rewrite the ranges that it names, or free some space on the host",
            space.stuck_segments};
  }
  const uint64_t pinned = space.pinned_blocks();
  const std::string_view grow = engine.geometry().sizes().how_to_get_room();
  if (engine.volumes().named_count() > 0) {
    return {ENOSPC, "the store is full; trim a volume, delete one or a snapshot, or {}", grow};
  }
  if (pinned == 0) return {ENOSPC, "the store is full; trim the disk, or {}", grow};
  return {ENOSPC, "the store is full, and snapshots hold {} of it; trim the disk, delete a snapshot, or {}",
          format_size(pinned * kBlockBytes), grow};
}

}  // namespace logdisk

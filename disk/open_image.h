// The engine, the cleaner and recovery, wired together without threads. Private to disk/.
// Workers drives it with threads; the simulator drives the very same code step by step.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>

#include "cleaner/cleaner.h"
#include "cleaner/defragmenter.h"
#include "cleaner/pruner.h"
#include "disk/history.h"
#include "disk/lineage_keeper.h"
#include "disk/pins.h"
#include "disk/settings.h"
#include "disk/snapshots.h"
#include "disk/tenures.h"
#include "disk/volume_rules.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/sizes.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/demand.h"
#include "engine/engine.h"
#include "engine/healer.h"
#include "engine/store/annex.h"
#include "engine/store/base.h"
#include "engine/store/store.h"
#include "recovery/checkpointer.h"
#include "recovery/header.h"
#include "recovery/log_device_keeper.h"

namespace logdisk {

// Any thread may call any method.
class OpenImage : public Background {
 public:
  // Recovers the disk, and writes nothing to the store. `seed` must be random.
  OpenImage(Store& store, Annex& annex, Clock& clock, const Header& header, const Settings& settings, uint64_t seed);

  // Must come before the first change. It mends the header, and raises the image to the present format version.
  void allow_writing() EXCLUDES(engine_lock);
  // Calls allow_writing(), then finishes any interrupted rollback of the volume, and saves the claims.
  // Must come before a client's first change.
  void activate(VolumeId volume = kEveryVolume) EXCLUDES(engine_lock);
  [[nodiscard]] bool active() const { return active_; }
  [[nodiscard]] bool may_write_unasked() const;
  // Makes the lineage and the tenures durable, unless the image may not change unasked: it is read-only, or of an
  // earlier format.
  void save_lineage() EXCLUDES(engine_lock);
  // Stores and frees what a dead server left in memory or on a log device, unless the image may not change unasked.
  // A failure is only logged.
  void store_inheritance() EXCLUDES(engine_lock);
  // A client's flush. If the log device has failed, it also makes the image independent of that.
  void flush() EXCLUDES(engine_lock);

  // Writes a checkpoint if the known damage has changed, even while the image is not active. A failure is only logged.
  void save_damage() EXCLUDES(engine_lock);

  // One short piece of background work. Returns false if there was none.
  bool maintain(Mood mood) EXCLUDES(engine_lock);
  // Frees the blocks that only deleted points and volumes kept, and the table segments that described them.
  // `pause` runs between steps, without the lock.
  void prune_all(const std::function<void()>& pause = {}) EXCLUDES(engine_lock);

  // See Disk for these four. grow() needs no free space, so it works while a rollback is short of room.
  void grow(const SizeRequest& request) EXCLUDES(engine_lock);
  void flatten(const Progress& progress) EXCLUDES(engine_lock);
  // Call after flatten(). If it throws, the hold of a lazy restore stays on record, for a later try.
  void release_base() EXCLUDES(engine_lock);
  void upgrade(const Progress& progress) EXCLUDES(engine_lock);
  void compact(const Progress& progress) EXCLUDES(engine_lock);

  void make_room(Lock& lock, const Demand& demand) override REQUIRES(engine_lock);

  [[nodiscard]] Annex& annex() const { return annex_; }

  const std::unique_ptr<LogDeviceKeeper> log_device;
  const std::unique_ptr<Healer> healer;  // Null without a replica.
  // The replica of a lazy restore, if it may have had the hold when the image was opened. See release_base().
  const std::shared_ptr<Base> restored_from;
  Engine engine;
  Checkpointer checkpointer;
  LineageKeeper lineage;
  Tenures tenures;
  Cleaner cleaner;
  Defragmenter defragmenter;
  Pruner pruner;
  Snapshots snapshots;
  VolumeRules volumes;
  History history;
  Pins pins{engine};

 private:
  OpenImage(Store& store, Annex& annex, const std::shared_ptr<Base>& base, Clock& clock, const Header& header,
            const Settings& settings, uint64_t seed);
  OpenImage(Store& store, Annex& annex, const std::shared_ptr<Base>& base, std::unique_ptr<LogDeviceKeeper> keeper,
            Clock& clock, const Header& header, const Settings& settings, uint64_t seed);

  void prepare_store() EXCLUDES(engine_lock);
  void make_room_in_quota(Lock& lock, VolumeId volume) REQUIRES(engine_lock);
  bool free_segments(Lock& lock, const Demand& demand) REQUIRES(engine_lock);
  [[nodiscard]] bool may_drop_history(const Demand& demand, Shortage shortage) const REQUIRES(engine_lock);
  bool checkpoint_if(Lock& lock, const std::function<bool()>& wanted) REQUIRES(engine_lock);
  bool checkpoint_if_changed(Lock& lock) REQUIRES(engine_lock);
  bool shrink_tables(Lock& lock, bool desperate) REQUIRES(engine_lock);
  [[nodiscard]] Error no_space(Shortage shortage) const REQUIRES(engine_lock);

  Annex& annex_;
  const bool read_only_;
  const bool has_clients_;
  std::atomic<bool> active_ = false;
};

}  // namespace logdisk

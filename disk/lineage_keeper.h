// Knows whether any acknowledged write may have been lost. The image's lineage lasts, with one token, until one may.
//
// Before a server acknowledges a change, the root names the shared memory that it stages in. A clean stop clears that.
// So an image whose root names memory has lost nothing only if recovery could continue the log from that memory.
// The root names the server's log device for the same time.
// Any thread may call any method. Private to disk/.
#pragma once

#include <cstdint>
#include <random>
#include <string_view>

#include "engine/base/engine_lock.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/store/annex.h"
#include "recovery/checkpointer.h"
#include "recovery/header.h"
#include "recovery/log_device_keeper.h"

namespace logdisk {

// Why a lineage ended, like "the disk was rolled back".
std::string_view describe(Break cause);

class LineageKeeper {
 public:
  // `engine` has been rolled forward from `header`, to the last acknowledged request if `whole`. `seed` must be random.
  LineageKeeper(Engine& engine, Checkpointer& checkpointer, Annex& annex, LogDeviceKeeper& log_device,
                const Header& header, bool whole, uint64_t seed) EXCLUDES(engine_lock);

  // ---- These never wait for the store, and may be called under the engine's lock. save() makes a change durable.

  [[nodiscard]] Lineage now() const;
  void set_holder(const Holder& holder);
  // Begins a new lineage.
  void renew(Break cause, const Holder& holder = {});
  // Call in the hold of the lock that logs a rollback.
  void note_rollback() REQUIRES(engine_lock);

  // ---- These write the root, so Checkpointer::mend() must come first.

  // Must come before the first change. Only `with_clients` may changes be acknowledged before they are durable.
  void open(bool with_clients) EXCLUDES(engine_lock);
  void save() EXCLUDES(engine_lock);
  // Call once the store has all that a failed log device had. The image then opens without that device.
  void drop_log_device() EXCLUDES(engine_lock);
  // Call once every change is durable in the store, and no more will come.
  void close() EXCLUDES(engine_lock);

  [[nodiscard]] bool found_whole() const { return whole_; }
  [[nodiscard]] bool is_saved() const;
  // Whether the root on the store does.
  [[nodiscard]] bool names_log_device() const;
  // Call when a client connects to the volume by its token, or is given that. From then on the token has a witness.
  void note_resuming_client(VolumeId volume = kMainDisk) EXCLUDES(engine_lock);

 private:
  enum class Stage { kUnopened, kOpen, kClosed };

  [[nodiscard]] Break find_break(const Lineage& present) const REQUIRES(mutex_);
  void begin(Break cause, const Holder& holder) REQUIRES(mutex_);
  void save_log_device(const LogDeviceName& name) REQUIRES(turn_) EXCLUDES(engine_lock);
  void write_root() REQUIRES(turn_) EXCLUDES(engine_lock);
  void write_witness() REQUIRES(annex_mutex_);

  Engine& engine_;
  Checkpointer& checkpointer_;
  const bool whole_;

  Mutex turn_;  // Held while the root is written. Taken before Checkpointer's mutex.
  Stage stage_ GUARDED_BY(turn_) = Stage::kUnopened;
  LogDeviceKeeper& log_device_ GUARDED_BY(turn_);

  Mutex annex_mutex_;  // Taken after turn_, and never with the engine's lock.
  Annex& annex_ GUARDED_BY(annex_mutex_);
  bool main_disk_resumes_ GUARDED_BY(annex_mutex_) = false;
  bool volumes_resume_ GUARDED_BY(annex_mutex_) = false;

  mutable Mutex mutex_;  // Taken last.
  std::mt19937_64 random_ GUARDED_BY(mutex_);
  Lineage now_ GUARDED_BY(mutex_);
  Lineage saved_ GUARDED_BY(mutex_);
};

}  // namespace logdisk

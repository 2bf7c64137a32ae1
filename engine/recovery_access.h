// Everything that recovery may do to the engine. It loads, saves, checks and rebuilds the tables, so it may change
// them directly. It cannot log an entry, and has no say in admission or cleaning.
#pragma once

#include <cstdint>
#include <functional>

#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/log/committer.h"
#include "engine/log/inheritance.h"
#include "engine/log/log_writer.h"
#include "engine/log/record.h"
#include "engine/log/staging.h"
#include "engine/store/store.h"
#include "engine/survey.h"
#include "engine/tables/room.h"
#include "engine/tables/tables.h"

namespace logdisk {

class RecoveryAccess {
 public:
  explicit RecoveryAccess(Engine& engine) : core_(*engine.core_) {}

  [[nodiscard]] EngineMutex& mutex() const { return core_.mutex; }
  [[nodiscard]] Clock& clock() const { return core_.clock; }
  [[nodiscard]] uint64_t image_id() const { return core_.image_id; }

  // ---- The tables

  [[nodiscard]] Tables& tables() const REQUIRES(engine_lock) { return core_.tables; }
  [[nodiscard]] const Room& room() const REQUIRES(engine_lock) { return core_.room; }
  [[nodiscard]] const Geometry& geometry() const REQUIRES(engine_lock) { return core_.geometry; }
  // Call once a checkpoint with the new sizes is durable.
  void grow_to(const Geometry& grown) REQUIRES(engine_lock) {
    core_.geometry.set_disk_size(grown.disk_size());
    core_.geometry.segment_count = grown.segment_count;
  }
  void note_damage(const Version& block) REQUIRES(engine_lock) { core_.note_damage(block.lba, block.place); }
  Survey survey(Lock& lock, Pba first) REQUIRES(engine_lock) { return logdisk::survey(core_, lock, first); }

  // ---- The log. log_writer.h has the contracts.

  [[nodiscard]] const LogWriter& log() const REQUIRES(engine_lock) { return core_.log; }
  void resume_log(const LogPosition& end, const LogLength& replayed, Run run) REQUIRES(engine_lock) {
    core_.log.resume(end, replayed, run);
  }
  [[nodiscard]] Staging& staging() const REQUIRES(engine_lock) { return core_.log.staging; }
  [[nodiscard]] Committer& committer() const REQUIRES(engine_lock) { return core_.log.committer; }
  [[nodiscard]] Inheritance& inheritance() const REQUIRES(engine_lock) { return core_.log.inheritance; }
  void seal_log() REQUIRES(engine_lock) { core_.log.seal(); }

  // ---- The store. While clients may be attached, write only in change_store() and sync only by flush_store().

  [[nodiscard]] Store& store() const { return core_.store; }
  void change_store(Lock& lock, const std::function<void(Store&)>& change) REQUIRES(engine_lock) {
    core_.change_store(lock, change);
  }
  void flush_store(Lock& lock) REQUIRES(engine_lock) { core_.log.flush_store(lock); }

  // ---- The schedule of checkpoints

  [[nodiscard]] bool checkpoint_due() const REQUIRES(engine_lock) { return core_.checkpoint_due(); }
  void begin_checkpoint() REQUIRES(engine_lock) { core_.schedule.begin(); }
  void finish_checkpoint(uint64_t written_bytes) REQUIRES(engine_lock) {
    core_.schedule.finish();
    ++core_.counters.checkpoints;
    core_.counters.checkpoint_written += written_bytes;
  }

  // ---- Sharing the lock, and failing

  void yield(Lock& lock) REQUIRES(engine_lock) { core_.yield(lock); }
  void interleave(Lock& lock) REQUIRES(engine_lock) { core_.interleave(lock); }
  template <class Work>
  void or_fail(Work work) REQUIRES(engine_lock) {
    core_.log.or_fail(work);
  }
  template <class Work>
  void or_fail_without_memory(Work work) REQUIRES(engine_lock) {
    core_.log.or_fail_without_memory(work);
  }

 private:
  Core& core_;
};

}  // namespace logdisk

// The workload's use of a log device.
#include <cstdint>
#include <stdexcept>
#include <utility>

#include "engine/base/at_exit.h"
#include "engine/base/engine_lock.h"
#include "engine/base/types.h"
#include "testing/seams.h"
#include "testing/workload.h"

namespace logdisk {

// Small devices fill up, and take no large commit.
void Workload::choose_log_device() {
  if (random_.one_in(12)) return;
  rig_.settings.log_device = "log";
  rig_.settings.log_bytes = random_.between(16, random_.one_in(2) ? 100 : 600) * kBlockBytes;
}

void Workload::fail_log_device_after(uint64_t changes, bool crash) {
  if (crash) {
    log_changes_before_crash_ = changes;
  } else if (rig_.annex.log_device) {
    rig_.annex.log_device->fail_after(changes, random_.one_in(2));
  }
}

void Workload::before_log_change() {
  rig_.clock.advance(transfer_time_ / 10);
  const bool could_wait = std::exchange(may_wait_, false);
  changing_log_ = true;
  const AtExit restore([&] {
    may_wait_ = could_wait;
    changing_log_ = false;
  });
  run_guests(guests_ & kWrites);
  if ((guests_ & kWrites) != 0 && !changing_store_ && !has_failed() && random_.one_in(8)) {
    ++tally_["flushes of the store during a commit"];
    flush_store();
  }
  if (!log_changes_before_crash_ || (*log_changes_before_crash_)-- > 0) return;
  log_changes_before_crash_.reset();
  ++tally_["crashes at the log device"];
  rig_.annex.log_device->fail_after(0, true);
  if (!rig_.store.has_failed()) rig_.store.fail_after(0, true);
}

// A commit is the one kind of flush that need not wait for the change around it.
void Workload::commit_meanwhile() {
  if ((guests_ & kWrites) == 0 || changing_log_ || has_failed() || !random_.one_in(4)) return;
  const AllocationsMayFail ours(false);
  const uint64_t position = model_.position();
  Lock lock = rig_.lock();
  if (!rig_.core().log.committer.commit(lock)) return;
  ++tally_["commits during a change of the store"];
  model_.mark_flushed(position);
}

void Workload::flush_with_log_device() {
  // Dropping a failed device writes the root, and so would wait for a checkpoint around this operation.
  const bool may_drop = depth_ == 0;
  perform("flushing", kWrites, [&] {
    const uint64_t position = model_.position();
    may_drop ? rig_.image().flush() : rig_.engine().flush();
    model_.mark_flushed(position);
    if (may_drop && rig_.engine().log_device_failed() && rig_.image().lineage.names_log_device()) {
      throw std::logic_error("the image still needs a log device that has failed");
    }
  });
}

// As the log thread does every second.
void Workload::flush_store() {
  perform("flushing", kWrites, [&] {
    const uint64_t position = model_.position();
    Lock lock = rig_.lock();
    rig_.engine().flush_now(lock);
    model_.mark_durable(position);
  });
}

void Workload::stop() {
  perform("stopping", kNobody, [&] {
    flush_store();
    if (!has_failed()) rig_.image().lineage.close();
  });
}

}  // namespace logdisk

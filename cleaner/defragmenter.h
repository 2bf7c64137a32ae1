// Puts scattered ranges of the volumes' own live blocks back in order: those that clients read sequentially, or all of
// them.
#pragma once

#include <condition_variable>
#include <cstdint>
#include <optional>
#include <set>
#include <vector>

#include "cleaner/cleaner.h"
#include "cleaner/relocator.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/progress.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/cleaner_access.h"
#include "engine/engine.h"
#include "engine/format/format.h"

namespace logdisk {

class Defragmenter {
 public:
  static constexpr uint64_t kWindowBlocks = Relocator::kMaxCopies;

  Defragmenter(Engine& engine, Cleaner& cleaner);

  // A client has read sequentially through the window that holds `lba`.
  void note_scan(Lba lba) REQUIRES(engine_lock);
  // Like note_scan(), for a window that was dear to read and is now in the cache. It is rewritten before it leaves the
  // cache, although clients are busy. So this first waits a little for the window before it.
  void write_back(Lock& lock, Lba lba) REQUIRES(engine_lock);
  // Reorders the window that write_back() was given. Returns whether there was one.
  bool step_urgently(Lock& lock) REQUIRES(engine_lock);
  // Reorders one noted window if it is scattered and the budget allows. Returns whether it took up a window.
  bool step(Lock& lock) REQUIRES(engine_lock);
  void reorder_all(Lock& lock, const Progress& progress) REQUIRES(engine_lock);

 private:
  bool has_budget() REQUIRES(engine_lock);
  void reorder_on_budget(Lock& lock, Lba first) REQUIRES(engine_lock);
  // These return how many blocks they rewrote.
  uint64_t reorder(Lock& lock, Lba first) REQUIRES(engine_lock);
  uint64_t reorder_piece(Lock& lock, Lba first, uint64_t length) REQUIRES(engine_lock);
  std::vector<Version> scattered_blocks(Lock& lock, Lba first, uint64_t length) REQUIRES(engine_lock);

  CleanerAccess engine_;
  Cleaner& cleaner_;
  std::set<Lba> scanned_ GUARDED_BY(engine_lock);
  std::optional<Lba> urgent_ GUARDED_BY(engine_lock);
  Duration urgent_deadline_ GUARDED_BY(engine_lock){};  // No scan waits for it beyond this time.
  std::condition_variable urgent_done_;
  uint64_t budget_blocks_ GUARDED_BY(engine_lock);
  uint64_t earned_until_ GUARDED_BY(engine_lock);  // Totals::clock when the budget was last topped up.
};

}  // namespace logdisk

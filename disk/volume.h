// The engine, the cleaner and recovery, wired together without threads.
// Disk drives it with threads; the simulator drives the very same code step by step.
#pragma once

#include "cleaner/defragmenter.h"
#include "cleaner/pruner.h"
#include "disk/history.h"
#include "engine/error.h"
#include "recovery/checkpointer.h"

namespace logdisk {

// Any thread may call the methods, without the engine's lock.
class Volume : public Background {
 public:
  // Recovers the disk, and writes nothing. `nonce` must be random.
  Volume(Store& store, Clock& clock, const Header& header, const Settings& settings, uint32_t nonce);

  // Must come before the first change. It mends the header and ends an interrupted rollback.
  void activate();
  // Needs no free space, and so does not wait for a rollback that is short of it.
  void grow(const SizeRequest& request);
  [[nodiscard]] bool active() const { return active_; }

  // One short piece of background work. Returns false if there was none.
  bool maintain(Mood mood);
  void prune_all();
  // Puts the whole disk in order, removes garbage, and returns the space.
  void compact(const Progress& progress);

  void make_room(Lock& lock, const Demand& demand) override;

  Engine engine;
  Checkpointer checkpointer;
  Cleaner cleaner;
  Defragmenter defragmenter;
  Pruner pruner;
  Snapshots snapshots;
  History history;

 private:
  void allow_writing();
  bool free_segments(Lock& lock, const Demand& demand);
  bool unpin(Lock& lock);
  bool checkpoint_if(Lock& lock, const std::function<bool()>& wanted);
  bool checkpoint_if_changed(Lock& lock);
  [[nodiscard]] Error no_space() const;

  std::atomic<bool> active_ = false;
};

}  // namespace logdisk

// Writes checkpoints while clients keep writing.
//
//  1. Freeze the dirty pages and the log's position, at one instant.
//  2. Write the pages, and sync them together with the log up to that position.
//  3. Write one root and sync; then the other, and sync.
//  4. Only now release what the previous checkpoint needed.
//
// One root is whole at every instant, and neither ever describes space that was released.
// Any thread may call, without the engine's lock.
#pragma once

#include "engine/engine.h"
#include "recovery/header.h"

namespace logdisk {

class Checkpointer {
 public:
  Checkpointer(Engine& engine, const Header& header);

  // Makes all copies of the header agree, and erases a torn record. It must come before any other write after opening.
  void mend();

  // Writes a checkpoint if `wanted` says so once any other has ended. `wanted` runs under the engine's lock.
  bool run_if(const std::function<bool()>& wanted);
  bool run_if_changed();
  // The new sizes take effect only once they are durable.
  void grow(const SizeRequest& request);

  std::vector<std::string> header_damage();

 private:
  void run(Lock& lock, const Geometry& geometry);
  void reserve_pairs();
  Pba take_pair();
  [[nodiscard]] Root describe(const Geometry& geometry) const;

  Engine& engine_;
  std::mutex mutex_;
  Header header_;
  bool mended_ = false;
  std::deque<Pba> pairs_;  // The next free pair of each table segment that has one.
};

}  // namespace logdisk

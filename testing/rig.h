// A real OpenImage on a simulated store and clock.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>

#include "disk/open_image.h"
#include "disk/replicator.h"
#include "disk/settings.h"
#include "disk/volume_request.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/demand.h"
#include "engine/engine.h"
#include "engine/format/geometry.h"
#include "engine/tables/tables.h"
#include "recovery/check.h"
#include "testing/access.h"
#include "testing/random.h"
#include "testing/sim_annex.h"
#include "testing/sim_base.h"
#include "testing/sim_store.h"

namespace logdisk {

class SimClock : public Clock {
 public:
  Duration elapsed() override { return elapsed_; }
  void sleep(Duration /*time*/) override {}
  WallTime wall() override { return start + std::chrono::floor<std::chrono::milliseconds>(elapsed_); }
  void advance(Duration time) { elapsed_ += time; }

  WallTime start{std::chrono::sys_days(std::chrono::year(2026) / 1 / 31)};

 private:
  Duration elapsed_ = std::chrono::seconds(1);
};

class Rig {
 public:
  // Formats the store and opens it.
  explicit Rig(const Geometry& geometry, Settings chosen = {}, std::shared_ptr<SimBase> base = nullptr);

  // Drops the image as kill -9 would. close() loses its shared memory too. open() recovers and activates the image.
  void kill();
  void close();
  void open();
  void reopen_after_power_cut(Random& random);

  [[nodiscard]] bool is_open() const { return image_ != nullptr; }
  OpenImage& image() { return *image_; }
  // Null unless the settings had a replica.
  Replicator* replicator() { return replicator_.get(); }
  Engine& engine() { return image_->engine; }
  Core& core() { return core_of(engine()); }
  Tables& tables() { return core().tables; }
  Lock lock() { return Lock(engine().mutex()); }

  // Writes whole blocks whose contents follow from their number and `tag`. Tag zero means zeroes.
  void write(uint64_t block, uint32_t tag, uint64_t count = 1, VolumeId volume = kMainDisk);
  // Returns the block's tag. Throws if the block holds anything but what write() put there.
  uint32_t read(uint64_t block, View view = kLive);
  Pba place_of(uint64_t block, View view = kLive) { return tables().resolve(view, {block}).place(); }

  Epoch snapshot(const std::string& name, VolumeId volume = kMainDisk);
  void delete_snapshot(const std::string& name, VolumeId volume = kMainDisk);
  void rollback(const std::string& name, VolumeId volume = kMainDisk);
  VolumeId create_volume(const VolumeRequest& request);
  VolumeId create_volume(const std::string& name, uint64_t blocks) {
    return create_volume({name, {blocks * kBlockBytes}});
  }
  VolumeId clone(const std::string& name, const std::string& source) {
    return create_volume({.name = name, .source = source});
  }
  // Leaves its blocks to the pruner.
  void delete_volume(const std::string& name);
  void checkpoint();
  // Does all the work that an idle server would.
  void settle();
  CheckReport check() { return logdisk::check(engine(), image_->checkpointer, ignore_progress); }

  SimStore store;
  SimAnnex annex;
  SimClock clock;
  Settings settings;
  // Hooks that stand in for other threads. They run at each Background::interleave(), and around each make_room().
  std::function<void()> on_interleave;
  std::function<void(Shortage shortage, const std::function<void()>& make_room)> around_make_room;

 private:
  class HookedImage;

  std::unique_ptr<OpenImage> image_;
  std::unique_ptr<Replicator> replicator_;
  uint32_t openings_ = 0;
};

// A base of `blocks` blocks, as write() would fill them.
std::shared_ptr<SimBase> make_sim_base(uint64_t blocks, uint32_t tag);

// Log messages would drown a test's own output.
void silence_log();

}  // namespace logdisk

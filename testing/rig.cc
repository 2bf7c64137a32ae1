#include "testing/rig.h"

#include <fmt/core.h>

#include <cstdint>
#include <cstring>
#include <memory>
#include <span>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include "cleaner/cleaner.h"
#include "disk/settings.h"
#include "disk/volume_request.h"
#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/logging.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/demand.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "recovery/create.h"
#include "recovery/roll_forward.h"
#include "testing/random.h"
#include "testing/sim_base.h"

namespace logdisk {
namespace {

constexpr uint64_t kImageId = 0x0123'4567'89ab'cdef;

Block pattern(uint64_t block, uint32_t tag) {
  Block contents;
  contents.as<PageOf<uint64_t>>().fill(tag == 0 ? 0 : block << 32 | tag);
  return contents;
}

}  // namespace

class Rig::HookedImage : public OpenImage {
 public:
  explicit HookedImage(Rig& rig)
      : OpenImage(rig.store, rig.annex, rig.clock, begin_recovery(rig.store, "image"), rig.settings, ++rig.openings_),
        rig_(rig) {}

  void interleave() override {
    if (rig_.on_interleave) rig_.on_interleave();
  }

  void make_room(Lock& lock, const Demand& demand) override {
    const auto real = [&] { OpenImage::make_room(lock, demand); };
    rig_.around_make_room ? rig_.around_make_room(engine.shortage(demand), real) : real();
  }

 private:
  Rig& rig_;
};

Rig::Rig(const Geometry& geometry, Settings chosen, std::shared_ptr<SimBase> base)
    : store(geometry.store_bytes()), settings(std::move(chosen)) {
  silence_log();
  annex.base = std::move(base);
  format_store(store, geometry, kImageId, annex.base ? annex.base->item() : BaseItem{});
  open();
}

void Rig::kill() {
  replicator_.reset();
  image_.reset();
}

void Rig::close() {
  kill();
  annex.lose_memory();
}

void Rig::open() {
  if (is_open()) close();
  image_ = std::make_unique<HookedImage>(*this);
  if (settings.replica.is_set()) replicator_ = std::make_unique<Replicator>(*image_, settings.replica);
  image_->activate();
}

void Rig::reopen_after_power_cut(Random& random) {
  close();
  store.cut_power(random);
  open();
}

void Rig::write(uint64_t block, uint32_t tag, uint64_t count, VolumeId volume) {
  std::vector<Block> blocks;
  blocks.reserve(count);
  for (uint64_t i = 0; i < count; ++i) blocks.push_back(pattern(block + i, tag));
  engine().write(block * kBlockBytes, std::as_bytes(std::span(blocks)), volume);
}

uint32_t Rig::read(uint64_t block, View view) {
  Block contents;
  engine().read(view, block * kBlockBytes, contents.bytes);
  const auto tag = static_cast<uint32_t>(contents.as<uint64_t>());
  if (contents.bytes != pattern(block, tag).bytes)
    throw std::logic_error(fmt::format("block {} has wrong bytes", block));
  return tag;
}

Epoch Rig::snapshot(const std::string& name, VolumeId volume) {
  Lock held = lock();
  image_->snapshots.create(held, name, {}, volume);
  return volume == kEveryVolume ? Epoch{} : image_->snapshots.find(name, volume).epoch;
}

void Rig::delete_snapshot(const std::string& name, VolumeId volume) {
  Lock held = lock();
  image_->snapshots.remove(held, name, volume);
}

void Rig::rollback(const std::string& name, VolumeId volume) {
  Lock held = lock();
  image_->snapshots.rollback(held, name, image_->history.in_use(), ignore_progress, volume);
}

VolumeId Rig::create_volume(const VolumeRequest& request) {
  Lock held = lock();
  return image_->volumes.create(held, request);
}

void Rig::delete_volume(const std::string& name) {
  Lock held = lock();
  image_->volumes.remove(held, name);
}

void Rig::checkpoint() {
  image_->checkpointer.run_if([] { return true; });
}

void Rig::settle() {
  for (uint64_t steps = 0; image_->maintain(Mood::kIdle); ++steps) {
    if (steps > 100'000) throw std::logic_error("idle work never ends");
  }
}

std::shared_ptr<SimBase> make_sim_base(uint64_t blocks, uint32_t tag) {
  auto base = std::make_shared<SimBase>(DiskSize::of(blocks * kBlockBytes));
  for (uint64_t block = 0; block < blocks; ++block) {
    const Block contents = pattern(block, tag);
    base->blocks[{block}].assign(contents.bytes.begin(), contents.bytes.end());
  }
  return base;
}

void silence_log() {
  [[maybe_unused]] static const bool silenced = (set_log_sink([](LogLevel, const std::string&) {}), true);
}

}  // namespace logdisk

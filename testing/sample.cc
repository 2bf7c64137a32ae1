#include "testing/sample.h"

#include "engine/writer.h"
#include "testing/rig.h"

namespace logdisk {
namespace {

std::unique_ptr<Rig> make_sample() {
  auto rig = std::make_unique<Rig>(Geometry{600, kMinSegmentBlocks, 40});
  for (uint32_t tag = 1; tag < 40; ++tag) {
    rig->write(tag * 37 % 590, tag, 3);
    if (tag % 10 == 0) rig->snapshot(std::to_string(tag / 10));
    if (tag % 4 == 0) rig->write(0, tag, 4);
  }
  rig->checkpoint();
  rig->snapshot("a name that takes two entries");
  zero(rig->engine(), 0, 80 * kBlockBytes);
  rig->rollback("2");
  rig->delete_snapshot("1");
  rig->volume().prune_all();
  Lock lock = rig->lock();
  rig->volume().cleaner.step(lock, Mood::kThorough);
  lock.unlock();
  rig->write(300, 99, 20);
  rig->engine().flush();
  return rig;
}

}  // namespace

std::unique_ptr<SimStore> copy_of_sample() {
  static Rig* const sample = make_sample().release();
  auto copy = std::make_unique<SimStore>(sample->store.size());
  for (Pba place; byte_offset(place) < copy->size(); ++place) {
    const Block& original = sample->store.peek(place);
    if (!is_zero_block(original.data())) copy->damage(place, [&](Block& block) { block = original; });
  }
  return copy;
}

}  // namespace logdisk

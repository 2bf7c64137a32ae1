// The list of known damage, as blocks are moved, healed and read again.
#include <gtest/gtest.h>

#include <cerrno>
#include <cstdint>

#include "cleaner/placement.h"
#include "engine/base/engine_lock.h"
#include "engine/base/types.h"
#include "engine/store/store.h"
#include "engine/tables/known_damage.h"
#include "testing/expect.h"
#include "testing/rig.h"

namespace logdisk {
namespace {

uint64_t damaged_blocks(Rig& rig) {
  const Lock lock = rig.lock();
  return rig.engine().damage().blocks;
}

// A full disk with nothing cached.
void fill_and_reopen(Rig& rig) {
  fill(rig, 1);
  rig.checkpoint();
  rig.open();
}

TEST(KnownDamage, FollowsABlockThatTheCleanerMovesAcrossACrash) {
  Rig rig(small_geometry(), {.fill_holes = FillHoles::kOff});
  fill_and_reopen(rig);
  const Pba first_place = rig.place_of(0);
  flip_bit(rig, first_place);
  EXPECT_EQ(error_of([&] { rig.read(0); }), EIO);
  rig.image().save_damage();
  while (rig.place_of(0) == first_place) churn(rig, 2 * blocks_of(rig), static_cast<uint32_t>(rig.tables().work()), 1);
  rig.engine().flush();
  rig.open();
  EXPECT_EQ(damaged_blocks(rig), 1U);
  rig.write(0, 1);
  rig.engine().flush();
  rig.open();
  EXPECT_EQ(damaged_blocks(rig), 0U);
}

TEST(KnownDamage, ASectorThatReadsWellAgainLeavesTheList) {
  for (const bool by_check : {false, true}) {
    Rig rig(small_geometry());
    fill_and_reopen(rig);
    const uint64_t bad = byte_offset(rig.place_of(7));
    rig.store.read_fails = [&](const Transfer& read) { return read.offset <= bad && bad < read.offset + read.bytes; };
    EXPECT_EQ(error_of([&] { rig.read(7); }), EIO);
    EXPECT_EQ(damaged_blocks(rig), 1U);
    rig.store.read_fails = nullptr;
    EXPECT_TRUE(by_check ? rig.check().clean() : rig.read(7) == 1);
    EXPECT_EQ(damaged_blocks(rig), 0U);
  }
}

}  // namespace
}  // namespace logdisk

#include "testing/sim_store.h"

#include <gtest/gtest.h>

#include <array>
#include <cerrno>
#include <cstdint>
#include <functional>
#include <set>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/store/store.h"
#include "testing/expect.h"
#include "testing/random.h"

namespace logdisk {
namespace {

void write_tag(SimStore& store, uint32_t tag, WriteMode mode) {
  Block block{};
  block.as<uint32_t>() = tag;
  store.write(std::array{Transfer{0, block.data(), kBlockBytes}}, mode);
}

// What a block may hold after a write of 1, a failed sync, `then` and a power cut.
std::set<uint32_t> outcomes_of_failed_sync(const std::function<void(SimStore&)>& then) {
  std::set<uint32_t> found;
  for (uint64_t seed = 0; seed < 64; ++seed) {
    SimStore store(kBlockBytes);
    write_tag(store, 1, WriteMode::kPlain);
    store.fail_after(0, false);
    EXPECT_EQ(error_of([&] { store.sync(); }), EIO);
    then(store);
    Random random(seed);
    store.cut_power(random);
    found.insert(store.peek({0}).as<uint32_t>());
  }
  return found;
}

TEST(SimulatedSync, ARetryDoesNotSaveTheWrite) {
  EXPECT_EQ(outcomes_of_failed_sync([](SimStore& store) { store.sync(); }), (std::set{0U}));
}

TEST(SimulatedSync, TheWriteOvertakesALaterOneOnlyUntilASyncSucceeds) {
  const auto overwrite = [](SimStore& store) { write_tag(store, 2, WriteMode::kDurable); };
  const auto sync_and_overwrite = [&](SimStore& store) {
    store.sync();
    overwrite(store);
  };
  EXPECT_EQ(outcomes_of_failed_sync(overwrite), (std::set{1U, 2U}));
  EXPECT_EQ(outcomes_of_failed_sync(sync_and_overwrite), (std::set{2U}));
}

}  // namespace
}  // namespace logdisk

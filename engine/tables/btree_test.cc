// The two B+ trees, against ordered maps.
#include <gtest/gtest.h>

#include <algorithm>
#include <bit>
#include <cstdint>
#include <iterator>
#include <map>
#include <optional>
#include <set>
#include <tuple>
#include <utility>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/tables/death_index.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/version_tree.h"
#include "testing/expect.h"
#include "testing/random.h"
#include "testing/sim_store.h"

namespace logdisk {
namespace {

class Trees : public testing::Test {
 protected:
  SimStore store{0};
  const Geometry geometry = small_geometry();
  PageTree pages{store, geometry, 1, {}, 1000};
  Random random{1};
};

TEST_F(Trees, VersionsMatchAnOrderedMapAsTheyGrowToThreeLevelsAndLeaveNoPageBehind) {
  VersionTree tree(pages, {});
  std::map<std::pair<Lba, Epoch>, Pba> model;
  const auto step = [&](bool add) {
    Version version{{random.below(2000)}, {random.below(1000)}, {}, Epoch{} + random.below(50)};
    const auto next = model.lower_bound({version.lba, version.death});
    const std::optional<Version> found = tree.dying_from(version.lba, version.death);
    ASSERT_EQ(found.has_value(), next != model.end() && next->first.first == version.lba);
    ASSERT_TRUE(!found || (found->death == next->first.second && found->place == next->second));
    if (add) {
      tree.put(version);
      model[{version.lba, version.death}] = version.place;
    } else {
      const VersionTree::Key key = next != model.end() ? next->first : model.begin()->first;
      tree.erase(key);
      model.erase(key);
    }
  };

  for (int round = 0; round < 2; ++round) {
    while (model.size() < 30'000 && !HasFailure()) step(model.empty() || !random.one_in(4));
    EXPECT_GT(tree.head().pages, 256U);
    EXPECT_LE(tree.head().last_taken, tree.head().pages + 8);
    EXPECT_EQ(tree.versions_of({7}).size(), std::distance(model.lower_bound({{7}, {}}), model.lower_bound({{8}, {}})));
    while (!model.empty() && !HasFailure()) step(random.one_in(4));
    EXPECT_TRUE(tree.empty());
    pages.drop_empty([](Pba /*place*/) {});
    tree.on_checkpoint();
    EXPECT_EQ(pages.unplaced_pages(), 1U);
  }
}

// One more version in each full leaf doubles the tree.
TEST_F(Trees, GrowthNeverExceedsItsBound) {
  VersionTree tree(pages, {});
  for (uint32_t death = 1; death <= 40; ++death) {
    constexpr uint64_t kBlocks = 4096;
    const uint64_t most = pages.unplaced_pages() + tree.most_growth(kBlocks) + (death == 1 ? 4 : 0);
    for (Lba lba; lba.value < kBlocks; ++lba) tree.put({.lba = lba, .death = {death}});
    ASSERT_LE(pages.unplaced_pages(), most) << death;
  }
}

TEST_F(Trees, TheIndexFindsExactlyTheLifetimesWithinAGap) {
  DeathIndex index(pages, {});
  std::set<std::tuple<Epoch, Epoch, Lba>> model;
  for (uint32_t death = 2; death < 400; ++death) {
    for (int i = 0; i < 100; ++i) {
      const Version version{{random.below(5000)}, {}, Epoch{} + random.between(1, death - 1), {death}};
      index.add(version);
      model.emplace(version.death, version.birth, version.lba);
    }
  }
  for (int round = 0; round < 200; ++round) {
    const Epoch after = Epoch{} + random.below(400);
    const Gap gap{after, after + random.below(60)};
    std::set<std::tuple<Epoch, Epoch, Lba>> found;
    for (const Deaths& item : index.within(gap, DeathIndex::start_of(kMainDisk, gap), UINT64_MAX)) {
      for (uint64_t bits = item.blocks; bits != 0; bits &= bits - 1) {
        found.emplace(item.death, item.birth, item.first + std::countr_zero(bits));
      }
      index.erase(TreeTraits<Deaths>::key(item));
    }
    const auto within = [&](const auto& item) { return std::get<0>(item) <= gap.through && std::get<1>(item) > after; };
    ASSERT_EQ(found.size(), std::erase_if(model, within));
    ASSERT_TRUE(std::ranges::all_of(found, within));
  }
}

}  // namespace
}  // namespace logdisk

#include "engine/version_tree.h"

#include "testing/expect.h"

namespace logdisk {
namespace {

TEST(VersionTree, MatchesAnOrderedMapAsItGrowsToThreeLevelsAndShrinksToNothing) {
  SimStore store(0);
  const Geometry geometry = small_geometry();
  PageTree pages(store, geometry, {}, 1000);
  VersionTree tree(pages, {});
  std::map<std::pair<Lba, Epoch>, Pba> model;
  Random random(1);
  const auto random_version = [&] {
    return Version{{random.below(2000)}, {random.below(1000)}, {}, Epoch{} + random.below(50)};
  };
  const auto step = [&](bool add) {
    Version version = random_version();
    const auto next = model.lower_bound({version.lba, version.death});
    const std::optional<Version> found = tree.seek(version.lba, version.death);
    ASSERT_EQ(found.has_value(), next != model.end());
    ASSERT_TRUE(!found || (found->lba == next->first.first && found->death == next->first.second &&
                           found->place == next->second));
    if (add) {
      tree.put(version);
      model[{version.lba, version.death}] = version.place;
    } else {
      version = found ? *found : *tree.seek({});
      tree.erase(version);
      model.erase({version.lba, version.death});
    }
  };

  while (model.size() < 30'000 && !HasFailure()) step(!random.one_in(4));
  const uint32_t pages_used = tree.head().last_page;
  EXPECT_GT(pages_used, 256U);
  EXPECT_EQ(tree.versions_of({7}).size(), std::distance(model.lower_bound({{7}, {}}), model.lower_bound({{8}, {}})));
  while (!model.empty() && !HasFailure()) step(random.one_in(4));
  EXPECT_FALSE(tree.seek({}));
  while (model.size() < 15'000 && !HasFailure()) step(true);
  EXPECT_LE(tree.head().last_page, pages_used + 8);
}

}  // namespace
}  // namespace logdisk

#include <gtest/gtest.h>

#include <array>
#include <cerrno>
#include <cstdlib>
#include <filesystem>
#include <string>

#include "engine/base/at_exit.h"
#include "engine/base/clock.h"
#include "replica/bytes.h"
#include "replica/link.h"
#include "replica/names.h"
#include "testing/expect.h"

namespace logdisk::replica {
namespace {

// Otherwise a collector would see no holds, and take each pack for lost.
TEST(ReplicaFolder, OneThatIsAwayDoesNotLookEmpty) {
  std::string folder = testing::TempDir() + "replica-XXXXXX";
  ASSERT_NE(mkdtemp(folder.data()), nullptr);
  const AtExit tidy([&] { std::filesystem::remove_all(folder); });
  const std::string root = folder + "/replica";
  const std::string hold = object_name(kHolds, 1);
  Clock clock;
  Link link({root}, clock, {});
  link.prepare();
  link.put(hold, Bytes(3));
  EXPECT_EQ(link.list(kHolds).at(1), 3U);
  EXPECT_FALSE(link.get(object_name(kHolds, 2), {0, 1}));

  std::filesystem::rename(root, folder + "/away");
  for (const bool has_mount_point : {false, true}) {
    if (has_mount_point) std::filesystem::create_directory(root);
    EXPECT_TRUE(link.list(kHeads).empty());
    EXPECT_EQ(error_of([&] { link.list(kHolds); }), ENOENT);
    EXPECT_EQ(error_of([&] { link.get(hold, {0, 1}); }), ENOENT);
    EXPECT_EQ(error_of([&] { link.remove(std::array{hold}); }), ENOENT);
  }
}

}  // namespace
}  // namespace logdisk::replica

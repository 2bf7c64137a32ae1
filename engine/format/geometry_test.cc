#include "engine/format/geometry.h"

#include <gtest/gtest.h>

#include <cerrno>
#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "engine/base/sizes.h"
#include "engine/base/types.h"
#include "testing/expect.h"

namespace logdisk {
namespace {

TEST(Geometry, TheDefaultStoreHoldsAFullDiskAtEverySize) {
  for (uint64_t bytes = 1; bytes <= kMaxDiskBytes; bytes += bytes / 8 + 1) {
    for (const std::optional<uint64_t> segment_bytes :
         {std::optional<uint64_t>(), {kMinSegmentBytes}, {kMaxSegmentBytes}}) {
      if (segment_bytes == kMinSegmentBytes && bytes > kTiB / 2) continue;
      const Geometry geometry = plan_geometry({bytes, {}, segment_bytes});
      ASSERT_TRUE(geometry.valid()) << bytes;
      ASSERT_GE(geometry.expected_capacity_blocks(), geometry.disk_blocks + geometry.usable_blocks()) << bytes;
      ASSERT_LE(geometry.store_bytes(), geometry.disk_bytes() / 4 * 5 + 32 * geometry.segment_bytes()) << bytes;
    }
  }
}

TEST(Geometry, SegmentsGrowOnlyOnVeryLargeDisks) {
  EXPECT_EQ(plan_geometry({400 * kGiB}).segment_bytes(), kMiB);
  EXPECT_EQ(plan_geometry({12 * kTiB}).segment_bytes(), 32 * kMiB);
  EXPECT_EQ(plan_geometry({kMaxDiskBytes}).segment_bytes(), kMaxSegmentBytes);
}

TEST(Geometry, SizesBeyondTheLimitsAreRefused) {
  for (const SizeRequest& request : std::vector<SizeRequest>{{0},
                                                             {kMaxDiskBytes + 1},
                                                             {kGiB, kMiB},
                                                             {kGiB, 300 * kTiB},
                                                             {kGiB, {}, 3 * kMiB},
                                                             {kGiB, {}, 128 * kKiB},
                                                             {kGiB, {}, 128 * kMiB},
                                                             {kGiB, {}, 0},
                                                             {4 * kTiB, {}, kMiB}}) {
    EXPECT_EQ(error_of([&] { plan_geometry(request); }), EINVAL);
  }
}

TEST(Geometry, GrowingTheDiskGrowsTheStoreAndNothingShrinks) {
  const Geometry present = plan_geometry({kGiB});
  EXPECT_EQ(plan_growth(present, {2 * kGiB}).store_bytes(), plan_geometry({2 * kGiB}).store_bytes());
  EXPECT_EQ(plan_growth(present, {2 * kGiB, present.store_bytes()}).store_bytes(), present.store_bytes());
  EXPECT_EQ(plan_growth(present, {{}, 4 * kGiB}).disk_blocks, present.disk_blocks);
  EXPECT_EQ(error_of([&] { plan_growth(present, {kGiB - kBlockBytes}); }), EINVAL);
  EXPECT_EQ(error_of([&] { plan_growth(present, {{}, kGiB}); }), EINVAL);
}

TEST(Geometry, AnExactSizeIsKeptAndNeverShrinks) {
  const Geometry present = plan_geometry({.disk_bytes = kGiB + 512, .exact = true});
  EXPECT_EQ(present.sizes().disk_bytes, kGiB + 512);
  EXPECT_EQ(plan_geometry({kGiB + 512}).sizes().disk_bytes, kGiB + kBlockBytes);
  EXPECT_EQ(plan_growth(present, {{}, 4 * kGiB}).sizes().disk_bytes, kGiB + 512);
  EXPECT_EQ(plan_growth(present, {.disk_bytes = kGiB + 513, .exact = true}).sizes().disk_bytes, kGiB + 513);
  EXPECT_EQ(error_of([&] { plan_growth(present, {.disk_bytes = kGiB + 511, .exact = true}); }), EINVAL);
}

TEST(Geometry, AStoreAtItsLimitIsNotToldToGrow) {
  const Geometry small = plan_geometry({kGiB});
  const Geometry largest = plan_growth(small, {{}, small.sizes().largest_store_bytes()});
  EXPECT_NE(small.sizes().how_to_get_room().find("resize"), std::string_view::npos);
  EXPECT_EQ(largest.sizes().how_to_get_room().find("resize"), std::string_view::npos);
}

}  // namespace
}  // namespace logdisk

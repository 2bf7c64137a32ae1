// Sizes and durations as people type them.
#include "engine/base/units.h"

#include <gtest/gtest.h>

#include <cerrno>
#include <chrono>
#include <cstdint>

#include "engine/base/types.h"
#include "testing/expect.h"

namespace logdisk {
namespace {

using namespace std::chrono_literals;

TEST(Units, SizesAreTakenAsTyped) {
  for (const char* text :
       {"10G", "10GiB", "10 g", "10GB", "10Gi", " 10gb ", "10240M", "10737418240", "10737418240 B", "10.0G"}) {
    EXPECT_EQ(parse_size(text), 10 * kGiB) << text;
  }
  EXPECT_EQ(parse_size("1.5T"), kTiB + kTiB / 2);
  EXPECT_EQ(parse_size(".5k"), 512U);
  EXPECT_EQ(parse_size("010"), 10U);
  for (const char* text : {"", "G", "-1G", "1,5G", "1.5", "1.2.3G", "10X", "10 G B", "1e3", "0x10", "1 000", "5E",
                           "99999999999999999999"}) {
    EXPECT_EQ(error_of([&] { parse_size(text); }), EINVAL) << text;
  }
}

TEST(Units, SizesArePrintedInTheLargestUnit) {
  EXPECT_EQ(format_size(1023), "1023 B");
  EXPECT_EQ(format_size(1536), "1.5 KiB");
  EXPECT_EQ(format_size(kGiB - 1), "1.0 GiB");
  EXPECT_EQ(format_size(UINT64_MAX), "16.0 EiB");
}

TEST(Units, DurationsNeedAUnit) {
  for (const char* text : {"90m", "1h30m", "1.5h", "1 hour 30 mins", "5400 seconds", "5400000ms", "90M"}) {
    EXPECT_EQ(parse_duration(text), 90min) << text;
  }
  EXPECT_EQ(parse_duration("0"), 0s);
  for (const char* text : {"", "10", "h", "-1h", "1h30", "1y", "99999w"}) {
    EXPECT_EQ(error_of([&] { parse_duration(text); }), EINVAL) << text;
  }
}

}  // namespace
}  // namespace logdisk

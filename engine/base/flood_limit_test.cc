#include "engine/base/flood_limit.h"

#include <fmt/core.h>
#include <gtest/gtest.h>

#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

namespace logdisk {
namespace {

// Offers 100 messages, with the numbers 0 to 99 in them. Returns how many are shown.
unsigned shown_of_flood(FloodLimit& limit, std::string_view pattern) {
  unsigned shown = 0;
  for (int i = 0; i < 100; ++i) shown += limit.admit(fmt::format(fmt::runtime(pattern), i)) ? 1 : 0;
  return shown;
}

TEST(FloodLimit, NumbersAndAddressesMakeNoNewKind) {
  FloodLimit limit;
  EXPECT_EQ(shown_of_flood(limit, "the block at {} is damaged"), FloodLimit::kShownPerKind);
  EXPECT_EQ(shown_of_flood(limit, "a client at fe::{:x} was refused"), FloodLimit::kShownPerKind);
  EXPECT_FALSE(limit.admit("a client at fe::ab was refused"));
  EXPECT_TRUE(limit.admit("the block at 7 is unreadable"));
}

TEST(FloodLimit, QuotedTextMakesNoNewKind) {
  FloodLimit limit;
  EXPECT_EQ(shown_of_flood(limit, "the disk's snapshot '{}' is missing"), FloodLimit::kShownPerKind);
  EXPECT_FALSE(limit.admit("the disk's snapshot 'it' is 'odd' is missing"));
  EXPECT_TRUE(limit.admit("the disk's snapshot 'it' is in use"));
}

TEST(FloodLimit, ALastingFloodIsOneLineAPeriodUntilItEnds) {
  FloodLimit limit;
  shown_of_flood(limit, "error {}");
  EXPECT_EQ(limit.end_period(), std::vector<std::string>{"left out 90 more like this: error 99"});
  EXPECT_EQ(shown_of_flood(limit, "error {}"), 0);
  EXPECT_EQ(limit.end_period(), std::vector<std::string>{"left out 100 more like this: error 99"});
  EXPECT_FALSE(limit.idle());
  EXPECT_TRUE(limit.end_period().empty());
  EXPECT_TRUE(limit.idle());
  EXPECT_TRUE(limit.admit("error 1"));
}

TEST(FloodLimit, EndlessKindsAreLimitedToo) {
  FloodLimit limit;
  size_t shown = 0;
  for (size_t length = 1; length < 900; ++length) shown += limit.admit(std::string(length, 'x')) ? 1 : 0;
  EXPECT_EQ(shown, FloodLimit::kMostKinds + FloodLimit::kShownPerKind);
  EXPECT_EQ(limit.end_period().size(), 1);
}

}  // namespace
}  // namespace logdisk

// Times as people type them, and as other programs print them.
#include "engine/base/timestamps.h"

#include <gtest/gtest.h>

#include <cerrno>
#include <chrono>
#include <cstdlib>
#include <string>

#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "testing/expect.h"

namespace logdisk {
namespace {

using namespace std::chrono_literals;

constexpr const char* kNewYork = "EST5EDT,M3.2.0,M11.1.0";
constexpr WallTime kInstant(1'769'851'800'000ms);

// The instant that `text` means in `zone`, ten minutes after kInstant, or the error's message.
std::string meaning(const char* text, const char* zone = kNewYork) {
  setenv("TZ", zone, 1);  // NOLINT(concurrency-mt-unsafe): no other thread runs
  try {
    return format_time(parse_time(text, kInstant + 10min));
  } catch (const Error& error) {
    return error.what();
  }
}

TEST(Timestamps, EverySpellingMeansTheSameInstant) {
  EXPECT_EQ(format_time(kInstant + 50ms), "2026-01-31T09:30:00.050Z");
  for (const char* text : {"2026-01-31T09:30:00Z",
                           "2026-01-31t09:30z",
                           "2026-01-31T10:30:00+01:00",
                           "2026-01-31T15:00+0530",
                           "2026-01-31 01:30:00 -08",
                           "2026-01-31T04:30:00",
                           "2026-01-31 04:30",
                           "2026-01-31_04:30",
                           "2026-01-31T09:30:00.000400Z",
                           "2026-01-31 09:30:00 UTC",
                           " 2026-01-31  9:30 gmt\n",
                           "-10m",
                           "-10min",
                           "10 min ago",
                           "600 Seconds Ago",
                           "04:30",
                           "4:30:00",
                           "4:30 am",
                           "09:30 UTC",
                           "today 04:30",
                           "1769851800",
                           "@1769851800.000",
                           "Sat Jan 31 04:30:00 EST 2026",
                           "Sat Jan 31 04:30:00 AM EST 2026",
                           "Sat 31 Jan 2026 09:30:00 AM UTC",
                           "Sat 31 Jan 04:30:00 EST 2026",
                           "Sat, 31 Jan 2026 09:30:00 +0000",
                           "Sat 2026-01-31 04:30:00 EST",
                           "Sat Jan 31 06:30:00 -03 2026",
                           "Jan 31 04:30:00",
                           "Jan 31 04:30:00.000123",
                           "Saturday, January 31, 2026 4:30"}) {
    EXPECT_EQ(meaning(text), "2026-01-31T09:30:00.000Z") << text;
  }
}

TEST(Timestamps, WhatIsLeftOutFollowsFromNowAndTheZone) {
  EXPECT_EQ(meaning("2026-07-01"), "2026-07-01T04:00:00.000Z");
  EXPECT_EQ(meaning("2026-01-31T09:30:00.25Z"), "2026-01-31T09:30:00.250Z");
  EXPECT_EQ(meaning("2026-01-31T10+01:00"), "2026-01-31T09:00:00.000Z");
  EXPECT_EQ(meaning("now"), "2026-01-31T09:40:00.000Z");
  EXPECT_EQ(meaning("+1h"), "2026-01-31T10:40:00.000Z");
  EXPECT_EQ(meaning("yesterday"), "2026-01-30T05:00:00.000Z");
  EXPECT_EQ(meaning("yesterday 12:15 AM"), "2026-01-30T05:15:00.000Z");
  EXPECT_EQ(meaning("12:15 pm"), "2026-01-31T17:15:00.000Z");
  EXPECT_EQ(meaning("Dec  1 10:00:00"), "2025-12-01T15:00:00.000Z");
  EXPECT_EQ(meaning("Feb 29 10:00:00"), "2024-02-29T15:00:00.000Z");
  // It is still the 30th in Hawaii.
  EXPECT_EQ(meaning("23:00", "HST10"), "2026-01-31T09:00:00.000Z");
}

TEST(Timestamps, ATimeThatTheClocksRepeatOrSkipIsRefusedWithTheChoices) {
  EXPECT_EQ(meaning("2025-11-02 01:30"),
            "'2025-11-02 01:30' occurs twice, since the clocks change then; "
            "give @2025-11-02T01:30:00-04:00 or @2025-11-02T01:30:00-05:00");
  EXPECT_EQ(meaning("2025-03-09 02:30"),
            "'2025-03-09 02:30' does not exist, since the clocks change then; "
            "give @2025-03-09T02:30:00-05:00 or @2025-03-09T02:30:00-04:00");
  EXPECT_EQ(meaning("2025-11-02 01:30 EDT"), "2025-11-02T05:30:00.000Z");
  EXPECT_EQ(meaning("2025-11-02 01:30 EST"), "2025-11-02T06:30:00.000Z");
  EXPECT_EQ(meaning("2025-11-02 00:59:59"), "2025-11-02T04:59:59.000Z");
  EXPECT_EQ(meaning("2025-11-02 02:00"), "2025-11-02T07:00:00.000Z");
  EXPECT_EQ(meaning("2025-03-09 03:00"), "2025-03-09T07:00:00.000Z");
  // Lord Howe Island's clocks move by half an hour.
  EXPECT_TRUE(meaning("2025-04-06 01:45", "<+1030>-10:30<+11>-11,M10.1.0,M4.1.0").ends_with("01:45:00+10:30"));
}

TEST(Timestamps, AnythingDoubtfulIsRefused) {
  for (const char* text : {"",
                           " ",
                           "2026-02-30T00:00Z",
                           "2026-01-31T24:00Z",
                           "26-01-31",
                           "2026-01-31T09",
                           "2026-01-31T",
                           "2026-00-01",
                           "2026-01-31T09:30Zx",
                           "-",
                           "10m",
                           "ago",
                           "20260131",
                           "10",
                           "13:00 pm",
                           "Jan 32",
                           "Feb 30 10:00",
                           "31 Foo 2026",
                           "Sat",
                           "Fri 2026-01-31",
                           "2026-01-31 09:30 CST",
                           "2026-01-31 09:30 EDT",
                           "2026-01-31 09:30 UTC+1",
                           "10:30 2026",
                           "01/02/2026",
                           "10:30 -1h",
                           "2026-01-31-10:30"}) {
    setenv("TZ", kNewYork, 1);  // NOLINT(concurrency-mt-unsafe): no other thread runs
    EXPECT_EQ(error_of([&] { parse_time(text, kInstant); }), EINVAL) << text;
  }
}

}  // namespace
}  // namespace logdisk

// Points in time as people type and read them.
#pragma once

#include <string>
#include <string_view>

#include "engine/base/clock.h"

namespace logdisk {

// Parses ISO 8601's extended format, what date(1) and journalctl(1) print, a time of day alone, or a distance from
// `now` such as "-10m" or "10 min ago". A time without a zone is in this process's zone. Throws EINVAL with an example
// or, if the clocks repeat or skip the time, with the choices.
WallTime parse_time(std::string_view text, WallTime now);

// Whether the text has the form of a time, in whatever zone.
bool looks_like_time(std::string_view text);

// ISO 8601 in UTC, to the millisecond.
std::string format_time(WallTime time);

}  // namespace logdisk

#include "cli/points.h"

#include <fmt/core.h>

#include <cerrno>
#include <optional>
#include <string>

#include "cli/session.h"
#include "control/json.h"
#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/time_zone.h"
#include "engine/base/timestamps.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

Json find_point(const DiskName& disk, const std::string& name) {
  return ask(disk, Access::kRead, {{"command", "find"}, {"name", as_name(name)}});
}

std::optional<WallTime> time_in(const std::string& text) {
  try {
    return parse_time(text, Clock().wall());
  } catch (const Error&) {
    return std::nullopt;
  }
}

std::string point_at(const DiskName& disk, const std::string& text, Future future) {
  const WallTime now = Clock().wall();
  const WallTime time = parse_time(text, now);
  const std::string exact = format_time(time);
  const Json point = find_point(disk, '@' + exact);
  std::string name = point["name"];
  // A point's own time is never refused. It lies in the future if the clock has stepped back.
  if (point.value("time", name.substr(1)) == exact && text == exact) return name;

  if (point.value("clock_is_behind", false)) {
    const Error doubt(EINVAL,
                      "the clock has stepped back, so this time may miss later points; give a point's exact time from "
                      "`logdisk snapshot list --history`");
    if (future == Future::kRefuse) throw Error(doubt);
    log(LogLevel::kWarning, doubt.what());
  }
  const ZoneRule zone = zone_rule_at(time);
  const std::string instant = zone.offset.count() == 0
                                  ? '@' + exact
                                  : fmt::format("@{} (@{})", format_local_time(zone.reading_at(time), zone), exact);
  if (time > now && future == Future::kRefuse) {
    throw Error(EINVAL, "{} is in the future; check the time and its zone, or give {} for the newest point", instant,
                name);
  }
  log(LogLevel::kWarning, time > now
                              ? fmt::format("{} is in the future; using the last point up to then, {}", instant, name)
                              : fmt::format("the last point up to {} is {}", instant, name));
  return name;
}

}  // namespace

std::string in_utc(const std::string& given) {
  return given.starts_with('@') ? '@' + format_time(parse_time(given.substr(1), Clock().wall())) : given;
}

std::string lasting_name(const DiskName& disk, const std::string& given, Future future) {
  if (given.starts_with('@')) return point_at(disk, given.substr(1), future);
  try {
    return find_point(disk, given)["name"];
  } catch (const Error& error) {
    const std::optional<WallTime> time = time_in(given);
    if (error.code() != ENOENT || !time) throw;
    // Lists print times without the @. Any other text may be the name of a deleted snapshot, like "2026-01-31".
    if (format_time(*time) == given) return point_at(disk, given, future);
    throw Error(ENOENT, "{}; to give a time, put @ before it", error.what());
  }
}

}  // namespace logdisk

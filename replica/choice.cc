#include "replica/choice.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <iterator>
#include <set>
#include <string>
#include <string_view>

#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/timestamps.h"
#include "replica/format.h"

namespace logdisk::replica {
namespace {

constexpr std::string_view kSeeList = "`logdisk replica list` shows what it has";

std::string volume_name(const Head& head, const Stop& stop) { return text_of(head.line(stop.line).name); }

// A former writer may have left one of the same name.
const Stop* newest_snapshot(const Head& head, std::string_view name) {
  const Stop* found = nullptr;
  for (const Stop& stop : head.stops) {
    if (is_snapshot(stop) && stop.listed != 0 && export_name_of(head, stop) == name) found = &stop;
  }
  return found;
}

Choice choose_snapshot(const Head& head, const Stop& snapshot) {
  Choice choice{
      export_name_of(head, snapshot), as_time(snapshot.time), {{"", snapshot}}, volume_name(head, snapshot).empty()};
  std::set<std::string> names{""};
  for (const Stop& stop : head.stops) {
    const bool taken_with_it = stop.name == snapshot.name && stop.time == snapshot.time;
    if (choice.is_whole_image && taken_with_it && names.insert(volume_name(head, stop)).second)
      choice.volumes.push_back({volume_name(head, stop), stop});
  }
  return choice;
}

int64_t instant_at(const Head& head, std::string_view time, WallTime now) {
  if (head.instants.empty())
    throw Error(ENOENT, "the replica has no whole point, since its first upload has not finished; {}", kSeeList);
  if (time.empty()) return head.instants.back().time;
  const WallTime wanted = parse_time(time.substr(1), now);
  const auto later = std::ranges::upper_bound(head.instants, wanted.time_since_epoch().count(), {}, &Instant::time);
  if (later == head.instants.begin()) {
    throw Error(ENOENT, "@{} is before the replica's oldest point; give @{} or later", format_time(wanted),
                format_time(as_time(later->time)));
  }
  return std::prev(later)->time;
}

}  // namespace

std::string export_name_of(const Head& head, const Stop& snapshot) {
  const std::string volume = volume_name(head, snapshot);
  return (volume.empty() ? "" : volume + '@') + text_of(snapshot.name);
}

Choice choose_point(const Head& head, std::string_view at, WallTime now) {
  if (const Stop* snapshot = newest_snapshot(head, at)) return choose_snapshot(head, *snapshot);
  const std::string_view volume = at.substr(0, at.find('@'));
  const std::string_view time = at.substr(volume.size());
  const auto missing = [&] { return Error(ENOENT, "the replica has no snapshot or volume '{}'; {}", at, kSeeList); };
  if (!volume.empty() && !time.empty() && !looks_like_time(time.substr(1))) throw missing();
  const int64_t instant = instant_at(head, time, now);
  Choice choice{fmt::format("{}@{}", volume, format_time(as_time(instant))), as_time(instant), {}, volume.empty()};
  for (const Stop& stop : head.stops_at(instant)) {
    if (const std::string name = volume_name(head, stop); name == volume) {
      choice.volumes.insert(choice.volumes.begin(), {"", stop});
    } else if (volume.empty()) {
      choice.volumes.push_back({name, stop});
    }
  }
  if (choice.volumes.empty() || !choice.volumes.front().name.empty()) throw missing();
  return choice;
}

}  // namespace logdisk::replica

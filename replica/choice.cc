#include "replica/choice.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <iterator>
#include <set>
#include <string>
#include <string_view>
#include <utility>

#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/timestamps.h"
#include "replica/format.h"

namespace logdisk::replica {
namespace {

constexpr std::string_view kSeeList = "`logdisk replica list` shows what it has";

std::string volume_name(const Head& head, const Stop& stop) { return text_of(head.line(stop.line).name); }

// A former writer, or a deleted volume, may have left a snapshot of the same name.
const Stop* find_snapshot(const Head& head, std::string_view name) {
  const Stop* found = nullptr;
  for (const Stop* stop : listed_snapshots(head)) {
    const bool has_own_time = !std::ranges::binary_search(head.instants, stop->time, {}, &Instant::time);
    if (has_own_time && name == volume_name(head, *stop) + '@' + format_time(as_time(stop->time))) return stop;
    if (export_name_of(head, *stop) == name) found = stop;
  }
  const auto is_namesake = [&](const Line& line) { return line.ended == 0 && text_of(line.name) == name; };
  // A volume that exists has the better claim to the name.
  if (found != nullptr && head.line(found->line).ended != 0 && std::ranges::any_of(head.lines, is_namesake))
    return nullptr;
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
  // A point's own time may be in the future, if the clocks disagree.
  if (wanted > now && wanted != as_time(std::prev(later)->time)) {
    throw Error(EINVAL, "@{} is in the future; check the time and its zone, or leave out --at for the newest point",
                format_time(wanted));
  }
  return std::prev(later)->time;
}

}  // namespace

std::vector<const Stop*> listed_snapshots(const Head& head) {
  std::vector<const Stop*> found;
  std::set<std::pair<int64_t, std::string>> seen;
  for (const Stop& stop : head.stops) {
    if (is_snapshot(stop) && stop.listed != 0 && seen.emplace(stop.time, export_name_of(head, stop)).second)
      found.push_back(&stop);
  }
  return found;
}

std::string export_name_of(const Head& head, const Stop& snapshot) {
  const std::string volume = volume_name(head, snapshot);
  return (volume.empty() ? "" : volume + '@') + text_of(snapshot.name);
}

Choice choose_point(const Head& head, std::string_view at, WallTime now) {
  if (const Stop* snapshot = find_snapshot(head, at)) return choose_snapshot(head, *snapshot);
  const std::string_view volume = at.substr(0, at.find('@'));
  const std::string_view time = at.substr(volume.size());
  const auto missing = [&] {
    return Error(ENOENT, "the replica has no snapshot or volume '{}'; {}", at,
                 looks_like_time(at) ? "to give a time, put @ before it" : kSeeList);
  };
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

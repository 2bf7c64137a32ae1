#include "replica/retention.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <set>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/error.h"
#include "engine/base/thinning.h"
#include "engine/base/types.h"
#include "engine/format/point.h"
#include "replica/format.h"

namespace logdisk::replica {
namespace {

// With thousands of busy volumes, the oldest instants go early rather than let the head outgrow its limit.
constexpr size_t kMostStops = kMaxHeadBytes / 2 / sizeof(Stop);

void thin_instants(Head& head, WallTime now, Duration keep) {
  std::vector<Instant> kept;
  for (size_t i = 0; i + 1 < head.instants.size(); ++i) {
    const Instant& after = head.instants[i + 1];
    const std::optional<WallTime> before = kept.empty() ? std::nullopt : std::optional(as_time(kept.back().time));
    const bool crowded = i < 2 && head.stops.size() > kMostStops;
    if (crowded || keep == Duration{} || is_outdated(before, as_time(after.time), now, keep)) {
      head.ledger.doubt += excess(after.churn, head.instants[i].churn);
    } else {
      kept.push_back(head.instants[i]);
    }
  }
  if (!head.instants.empty()) kept.push_back(head.instants.back());
  head.instants = std::move(kept);
}

void drop_unshown_stops(Head& head) {
  // Going backwards, this has the time from which each line shows a later stop.
  std::map<LineId, int64_t> until;
  for (const Line& line : head.lines) until[line.id] = line.ended != 0 ? line.ended : INT64_MAX;
  std::vector<Stop> kept;
  for (auto stop = head.stops.rbegin(); stop != head.stops.rend(); ++stop) {
    const auto first = std::ranges::lower_bound(head.instants, stop->time, {}, &Instant::time);
    if (is_snapshot(*stop) ||
        (first != head.instants.end() && first->time < std::exchange(until[stop->line], stop->time)))
      kept.push_back(*stop);
  }
  head.stops.assign(kept.rbegin(), kept.rend());
}

void drop_unneeded_lines(Head& head) {
  std::set<LineId> needed;
  for (const Stop& stop : head.stops) needed.insert({stop.line, stop.edition.line});
  for (size_t i = head.lines.size(); i-- > 0;) {
    if (const Line& line = head.lines[i]; line.ended == 0 || needed.contains(line.id))
      needed.insert({line.id, line.origin.line});
  }
  std::erase_if(head.lines, [&](const Line& line) { return !needed.contains(line.id); });
}

}  // namespace

void add_instant(Head& head, WallTime time, std::span<const Stop> stops) {
  // Times must rise, even if the clock steps back.
  const int64_t least = head.instants.empty() ? 1 : head.instants.back().time + 1;
  const int64_t stamp = std::max(time.time_since_epoch().count(), least);
  if (as_time(stamp) > kLatestTime) throw Error(ERANGE, "the clock is beyond the year 9999; set it right");
  for (Line& line : head.lines) {
    if (takes_versions(line) || line.ended != 0) continue;
    line.ended = stamp;
    head.ledger.churn += line.blocks * kBlockBytes;
  }
  head.instants.push_back({stamp, head.ledger.churn});
  for (const Stop& stop : stops) head.stops.emplace_back(stop).time = stamp;
}

void thin_out(Head& head, WallTime now, Duration keep) {
  thin_instants(head, now, keep);
  drop_snapshots(head, [&](const Stop& snapshot) {
    const int64_t ended = head.line(snapshot.line).ended;
    return ended != 0 && (keep == Duration{} || is_outdated({}, as_time(ended), now, keep));
  });
  drop_unshown_stops(head);
  drop_unneeded_lines(head);
}

void drop_snapshots(Head& head, const std::function<bool(const Stop&)>& chosen) {
  uint64_t least_churn = head.ledger.churn;
  std::erase_if(head.stops, [&](const Stop& stop) {
    if (!is_snapshot(stop) || !chosen(stop)) return false;
    least_churn = std::min(least_churn, stop.churn);
    return true;
  });
  // They can have kept no more than what has changed since.
  head.ledger.doubt += head.ledger.churn - least_churn;
}

}  // namespace logdisk::replica

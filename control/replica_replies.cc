#include "control/replica_replies.h"

#include <optional>

#include "engine/base/clock.h"
#include "engine/base/timestamps.h"

namespace logdisk {
namespace {

Json time_or_null(const std::optional<WallTime>& time) { return time ? Json(format_time(*time)) : Json(); }

}  // namespace

Json as_json(const ReplicaStatus& status) {
  return {{"location", status.location},
          {"encrypted", status.encrypted},
          {"fenced", status.fenced ? Json(*status.fenced) : Json()},
          {"lag_seconds", seconds(status.lag)},
          {"newest_point", time_or_null(status.newest_point)},
          {"points", status.points},
          {"stored_bytes", status.stored_bytes},
          {"sent_bytes", status.sent_bytes},
          {"received_bytes", status.received_bytes},
          {"requests", status.requests},
          {"errors", status.errors},
          {"failing", status.failing},
          {"last_error", status.last_error_time ? Json(status.last_error) : Json()},
          {"last_error_time", time_or_null(status.last_error_time)}};
}

Json as_json(const ReplicaContents& contents) {
  Json list{{"location", contents.location},
            {"encrypted", contents.encrypted},
            {"writer", contents.writer},
            {"stored_bytes", contents.stored_bytes}};
  for (const char* key : {"volumes", "snapshots", "points", "holds"}) list[key] = Json::array();
  for (const auto& [name, bytes] : contents.volumes) list["volumes"].push_back({{"name", name}, {"size_bytes", bytes}});
  for (const auto& [name, time, bytes] : contents.snapshots)
    list["snapshots"].push_back({{"name", name}, {"time", format_time(time)}, {"size_bytes", bytes}});
  for (const WallTime time : contents.points)
    list["points"].push_back({{"name", '@' + format_time(time)}, {"time", format_time(time)}});
  for (const auto& [object, holder, expires] : contents.holds)
    list["holds"].push_back({{"object", object}, {"holder", holder}, {"expires", time_or_null(expires)}});
  return list;
}

Json as_json(const ReplicaFindings& findings) {
  return {{"location", findings.location},
          {"problems", findings.problems},
          {"points", findings.points},
          {"snapshots", findings.snapshots},
          {"verified_bytes", findings.verified_bytes},
          {"lost_blocks", findings.lost_blocks}};
}

}  // namespace logdisk

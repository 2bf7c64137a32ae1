#include "control/service.h"

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "control/json.h"
#include "control/replies.h"
#include "control/session.h"
#include "disk/reports.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"

namespace logdisk {
namespace {

constexpr uint64_t kMaxMapCells = 16384;

uint64_t number(const Json& value) {
  if (!value.is_number_unsigned()) throw Error(EINVAL, "the request is malformed: expected a number");
  return value.get<uint64_t>();
}

std::optional<uint64_t> optional_number(const Json& request, const char* key) {
  return request.contains(key) ? std::optional(number(request[key])) : std::nullopt;
}

std::optional<std::string> optional_text(const Json& request, const char* key) {
  return request.contains(key) ? std::optional(request[key].get<std::string>()) : std::nullopt;
}

ByteRange range(const Json& pair) { return {number(pair.at(0)), number(pair.at(1))}; }

std::vector<ByteRange> ranges(const Json& list) {
  if (list.size() > kMaxReadRanges) throw Error(EINVAL, "a read is limited to {} ranges", kMaxReadRanges);
  std::vector<ByteRange> found;
  for (const Json& pair : list) found.push_back(range(pair));
  return found;
}

}  // namespace

Reply Service::call(const Json& request, const Progress& progress) {
  try {
    return dispatch(request, progress);
  } catch (const Json::exception& error) {
    throw Error(EINVAL, "the request is malformed: {}", error.what());
  }
}

Reply Service::dispatch(const Json& request, const Progress& progress) {
  const std::string command = request.at("command");
  if (command == "status") return {as_json(disk_.status())};
  if (command == "segments") {
    return {as_json(disk_.segment_map(std::clamp<uint64_t>(number(request.at("cells")), 1, kMaxMapCells)))};
  }
  if (command == "check") return {as_json(disk_.check(progress))};
  if (command == "list") return {as_json(request.value("names_only", false) ? disk_.snapshots() : disk_.points())};
  if (command == "find") {
    const PointInfo point = disk_.resolve(request.at("name"));
    return {{{"name", point.name}, {"time", format_time(point.time)}, {"clock_is_behind", disk_.clock_is_behind()}}};
  }
  if (command == "identify") {
    return {{{"fingerprint", disk_.fingerprint()},
             {"opening_id", disk_.opening_id()},
             {"arrivals", disk_.arrivals()},
             {"digest_key", disk_.digest_key()}}};
  }
  if (command == "uri") return {{{"uri", uri()}}};
  if (command == "evict") disk_.evict(request.at("id"));
  if (command == "evict" || command == "clients") return {as_json(disk_.clients())};
  if (command == "backup") return {backup_.open(request.at("snapshot"), optional_text(request, "since"))};
  if (command == "changes") return {backup_.changes(number(request.at("offset")))};
  if (command == "read") return backup_.read(ranges(request.at("ranges")), request.value("salvage", false));
  if (command == "places") return backup_.places(ranges(request.at("ranges")));
  if (command == "digests") return backup_.digests(range(request.at("range")));
  change(command, request, progress);
  return {as_json(disk_.status())};
}

std::string Service::uri() {
  if (!place_) {
    throw Error(ENOTCONN,
                "the image is not served, so it has no URI; start `logdisk serve` or its systemd service first");
  }
  if (place_->endpoint.empty())
    throw Error(ENOTSUP,
                "the server listens on neither TCP nor a Unix socket, so it has no URI; serve it on one of those");
  return place_->uri(disk_.resumable_name());
}

void Service::change(const std::string& command, const Json& request, const Progress& progress) {
  // A command that waited would keep others out of an unserved image, and pile up under cron.
  disk_.require_room();
  if (command == "compact") return disk_.compact(progress);
  if (command == "upgrade") return disk_.upgrade(progress);
  if (command == "resize") {
    return disk_.grow({.disk_bytes = optional_number(request, "size_bytes"),
                       .store_bytes = optional_number(request, "store_bytes"),
                       .exact = request.value("exact", false)});
  }
  if (command == "create") {
    const std::string name = request.at("name");
    return disk_.create_snapshot(name, optional_text(request, "at"));
  }
  if (command == "delete") return disk_.delete_snapshot(request.at("name"));
  if (command == "rollback") return disk_.roll_back(request.at("name"), progress);
  throw Error(EINVAL, "the server does not know the request '{}'; restart it if logdisk was upgraded", command);
}

}  // namespace logdisk

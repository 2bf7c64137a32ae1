#include "control/service.h"

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "control/json.h"
#include "control/replica_replies.h"
#include "control/replies.h"
#include "control/session.h"
#include "disk/reports.h"
#include "disk/volume_request.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/sizes.h"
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

SizeRequest sizes_in_request(const Json& request) {
  return {.disk_bytes = optional_number(request, "size_bytes"),
          .store_bytes = optional_number(request, "store_bytes"),
          .exact = request.value("exact", false)};
}

Error unknown_request(const std::string& command) {
  return {EINVAL, "the server does not know the request '{}'; restart it if logdisk was upgraded", command};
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
  // A request of its own, which a server that knows no volumes refuses rather than apply to its main disk.
  if (command == "in-volume") {
    if (std::optional<Reply> reply = dispatch_in(request.at("volume"), request.at("request"), progress))
      return std::move(*reply);
    throw Error(EINVAL, "the request is malformed: it is not about a volume");
  }
  if (std::optional<Reply> reply = dispatch_in({}, request, progress)) return std::move(*reply);
  if (command == "volumes") return {as_json(disk_.volumes())};
  if (command == "split") {
    const auto [volume, point] = disk_.split(request.at("export"));
    return {{{"volume", volume}, {"point", point}}};
  }
  if (command.starts_with("volume-")) return {change_volume(command, request)};
  if (command == "replica-sync") return {as_json(disk_.sync_replica(progress))};
  // The server does these too, since only it may have the credentials.
  if (command == "replica-list") return {as_json(disk_.list_replica())};
  if (command == "replica-verify") return {as_json(disk_.verify_replica(progress))};
  if (command == "evict") disk_.evict(request.at("id"));
  if (command == "evict" || command == "clients") return {as_json(disk_.clients())};
  if (command == "changes") return {backup_.changes(number(request.at("offset")))};
  if (command == "read") return backup_.read(ranges(request.at("ranges")), request.value("salvage", false));
  if (command == "places") return backup_.places(ranges(request.at("ranges")));
  if (command == "digests") return backup_.digests(range(request.at("range")));
  change(command, request, progress);
  return {as_json(disk_.status())};
}

std::optional<Reply> Service::dispatch_in(const std::string& volume, const Json& request, const Progress& progress) {
  const std::string command = request.at("command");
  if (command == "list")
    return Reply{as_json(request.value("names_only", false) ? disk_.snapshots(volume) : disk_.points(volume))};
  if (command == "find") {
    const PointInfo point = disk_.resolve(request.at("name"), volume);
    return Reply{
        {{"name", point.name}, {"time", format_time(point.time)}, {"clock_is_behind", disk_.clock_is_behind(volume)}}};
  }
  if (command == "identify") {
    const std::optional<Status::Base> base = disk_.base();
    return Reply{{{"fingerprint", disk_.fingerprint(volume)},
                  {"opening_id", disk_.opening_id()},
                  {"arrivals", disk_.arrivals()},
                  {"digest_key", disk_.digest_key()},
                  {"base", base ? base->source : ""},
                  {"base_agreed", base && base->agreed}}};
  }
  if (command == "uri") return Reply{{{"uri", uri(volume)}}};
  if (command == "backup") return Reply{backup_.open(request.at("snapshot"), optional_text(request, "since"), volume)};
  if (command != "create" && command != "delete" && command != "rollback") return std::nullopt;
  disk_.require_room();
  const std::string name = request.at("name");
  if (command == "create") disk_.create_snapshot(name, optional_text(request, "at"), volume);
  if (command == "delete") disk_.delete_snapshot(name, volume);
  if (command == "rollback") disk_.roll_back(name, progress, volume);
  return Reply{as_json(disk_.status())};
}

Json Service::change_volume(const std::string& command, const Json& request) {
  disk_.require_room();
  VolumeRequest asked{request.at("name"), sizes_in_request(request), optional_text(request, "source"),
                      optional_number(request, "quota_bytes")};
  if (const std::optional<std::string> volume = optional_text(request, "source_volume"))
    asked.source = disk_.join(*volume, request.at("source"));
  if (command == "volume-create") {
    disk_.create_volume(asked);
  } else if (command == "volume-change") {
    disk_.change_volume(asked);
  } else if (command == "volume-delete") {
    disk_.delete_volume(asked.name);
    return as_json(disk_.status());
  } else {
    throw unknown_request(command);
  }
  Json reply = as_json(disk_.status());
  reply["volume"] = as_json(disk_.volumes(asked.name)).at("volumes").at(0);
  return reply;
}

std::string Service::uri(const std::string& volume) {
  if (!place_) {
    throw Error(ENOTCONN,
                "the image is not served, so it has no URI; start `logdisk serve` or its systemd service first");
  }
  if (place_->endpoint.empty())
    throw Error(ENOTSUP,
                "the server listens on neither TCP nor a Unix socket, so it has no URI; serve it on one of those");
  return place_->uri(disk_.resumable_name(volume));
}

void Service::change(const std::string& command, const Json& request, const Progress& progress) {
  // A command that waited would keep others out of an unserved image, and pile up under cron.
  disk_.require_room();
  if (command == "compact") return disk_.compact(progress);
  if (command == "upgrade") return disk_.upgrade(progress);
  if (command == "flatten") return disk_.flatten(progress);
  if (command == "resize") return disk_.grow(sizes_in_request(request));
  if (command == "create-all") return disk_.create_snapshots(request.at("name"));
  throw unknown_request(command);
}

}  // namespace logdisk

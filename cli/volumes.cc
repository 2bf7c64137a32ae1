// `logdisk volume`, and `logdisk resize --volume`.
#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <set>
#include <string>
#include <vector>

#include "cli/commands.h"
#include "cli/points.h"
#include "cli/session.h"
#include "cli/sizes.h"
#include "cli/table.h"
#include "cli/terminal.h"
#include "control/json.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "engine/base/units.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

Json list_volumes(const std::string& image) { return ask(image, Access::kRead, {{"command", "volumes"}}); }

Json find_volume(const Json& list, const std::string& name) {
  for (const Json& volume : list["volumes"]) {
    if (volume["name"] == name) return volume;
  }
  throw Error(ENOENT, "there is no volume '{}'; `logdisk volume list` shows those there are", name);
}

// A time is resolved here, in the user's zone.
void set_source(Json& request, const std::string& image, const std::string& source) {
  request["source"] = as_name(source);
  const size_t at = source.find('@');
  if (at == std::string::npos || (at > 0 && !looks_like_time(source.substr(at + 1)))) return;
  const Json parts = ask(image, Access::kRead, {{"command", "split"}, {"export", source}});
  request["source_volume"] = parts["volume"];
  request["source"] = lasting_name({image, parts["volume"]}, parts["point"]);
}

// Volumes share the store, which does not grow with them.
void mention_small_store(const Json& status) {
  const Json& volume = status["volume"];
  const uint64_t most =
      volume["quota_bytes"].is_null() ? volume["size_bytes"] : std::min(volume["size_bytes"], volume["quota_bytes"]);
  if (status["space"]["available_bytes"] >= excess(most, volume["own_bytes"])) return;
  log(LogLevel::kWarning,
      fmt::format(
          "the store has room for only {} more, for all volumes together; `logdisk resize --store-size` adds some",
          size_text(status["space"]["available_bytes"])));
}

std::string describe_quota(const Json& volume) {
  return volume["quota_bytes"].is_null() ? "" : ", with a quota of " + size_text(volume["quota_bytes"]);
}

std::string origin_text(const Json& origin) {
  if (origin.is_null()) return "-";
  const std::string name = origin;
  return name.empty() ? "the main disk" : escape_controls(name);
}

}  // namespace

void volume_create_command(const std::string& image, const std::string& name, const Sizes& sizes, const Text& source) {
  Json request{{"command", "volume-create"}, {"name", as_name(name)}, {"exact", sizes.exact}};
  if (sizes.disk) request["size_bytes"] = parse_size(*sizes.disk);
  if (sizes.quota) request["quota_bytes"] = parse_size(*sizes.quota);
  if (source) set_source(request, image, *source);
  const Json status = ask(image, Access::kWrite, request);
  const Json& volume = status["volume"];
  fmt::print("created volume {}: {}{}{}\n", name, size_text(volume["size_bytes"]),
             source ? ", a clone of " + origin_text(volume["origin"]) : "", describe_quota(volume));
  if (source) return;
  mention_rounding(request["size_bytes"], volume["size_bytes"]);
  mention_small_store(status);
}

void volume_resize_command(const DiskName& disk, const Sizes& sizes) {
  if (!sizes.disk && !sizes.store && !sizes.quota)
    throw Error(EINVAL, "nothing to do; give --size, --quota or --store-size");
  const auto present = [&](const char* key) {
    Json value = find_volume(list_volumes(disk.image), disk.volume)[key];
    if (value.is_null()) throw Error(EINVAL, "the volume has no quota to add to; give a size without the +");
    return value;
  };
  Json request{{"command", "volume-change"}, {"name", disk.volume}, {"exact", sizes.exact}};
  if (sizes.disk) request["size_bytes"] = grown_bytes(*sizes.disk, [&] { return present("size_bytes"); });
  if (sizes.quota) request["quota_bytes"] = grown_bytes(*sizes.quota, [&] { return present("quota_bytes"); });
  if (sizes.store) {
    request["store_bytes"] = grown_bytes(*sizes.store, [&] {
      return ask(disk.image, Access::kRead, {{"command", "status"}})["store_bytes"];
    });
  }
  const Json status = ask(disk.image, Access::kWrite, request);
  const Json& volume = status["volume"];
  fmt::print("resized volume {}: {}{}, in a store of up to {}\n", disk.volume, size_text(volume["size_bytes"]),
             describe_quota(volume), size_text(status["store_bytes"]));
  if (sizes.disk && volume["origin"].is_null()) mention_small_store(status);
  if (sizes.disk && volume["clients"] != 0) mention_reconnecting();
}

void volume_delete_command(const std::string& image, const std::vector<std::string>& names, bool force) {
  // With a wrong name among several, nothing is deleted.
  const Json list = names.size() > 1 || !force ? list_volumes(image) : Json();
  std::set<std::string> left(names.begin(), names.end());
  uint64_t snapshots = 0;
  for (const std::string& name : left)
    snapshots += list.is_null() ? 0 : find_volume(list, name)["snapshots"].get<uint64_t>();
  if (!force) {
    confirm(fmt::format("Delete {} of {}, with {} snapshot(s)?",
                        left.size() == 1 ? "the volume " + names.front() : fmt::format("{} volumes", left.size()),
                        image, snapshots));
  }
  for (const std::string& name : names) {
    if (left.erase(name) == 0) continue;
    ask(image, Access::kWrite, {{"command", "volume-delete"}, {"name", as_name(name)}});
    fmt::print("deleted volume {}\n", name);
  }
}

void volume_list_command(const std::string& image, bool json) {
  const Json list = list_volumes(image);
  if (json) return fmt::print("{}\n", to_text(list, 2));
  std::vector<Row> rows{{"NAME", "SIZE", "OWN", "SHARED", "QUOTA", "CLIENTS", "ORIGIN"}};
  for (const Json& volume : list["volumes"]) {
    rows.push_back({escape_controls(volume["name"].get<std::string>()), size_text(volume["size_bytes"]),
                    size_text(volume["own_bytes"]), size_text(volume["shared_bytes"]),
                    volume["quota_bytes"].is_null() ? "-" : size_text(volume["quota_bytes"]), volume["clients"].dump(),
                    origin_text(volume["origin"])});
  }
  print_table(rows);
}

}  // namespace logdisk

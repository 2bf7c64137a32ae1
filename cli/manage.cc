// The commands that are one request and a line or a table of output.
#include <fmt/core.h>

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "cli/commands.h"
#include "cli/points.h"
#include "cli/session.h"
#include "cli/sizes.h"
#include "cli/terminal.h"
#include "control/json.h"
#include "control/replies.h"
#include "disk/image.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/sizes.h"
#include "engine/base/units.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

std::optional<uint64_t> bytes_of(const Text& size) { return size ? std::optional(parse_size(*size)) : std::nullopt; }

void report_sizes(const char* verb, const std::string& image, const ImageSizes& sizes) {
  fmt::print("{} {}: a disk of {} in a store of up to {}\n", verb, escape_controls(image),
             format_size(sizes.disk_bytes), format_size(sizes.store_bytes));
  if (const uint64_t capacity = expected_capacity_bytes(sizes); capacity < sizes.disk_bytes) {
    log(LogLevel::kWarning,
        fmt::format("the store holds only about {} of data; beyond that, writes get ENOSPC", format_size(capacity)));
  }
}

// The exact time of the recovery point that `time`, with or without its @, means.
std::string recovery_point(const DiskName& disk, const std::string& time) {
  std::string name = lasting_name(disk, time.starts_with('@') ? time : '@' + time);
  if (!name.starts_with('@')) throw Error(EEXIST, "that point is already the snapshot '{}'; use that name", name);
  return name;
}

void print_points(const Json& points) {
  for (const Json& point : points) {
    fmt::print("{:24}  {:>10}  {:>10}  {}\n", point["time"].get<std::string>(), size_text(point["size_bytes"]),
               size_text(point["exclusive_bytes"]), escape_controls(point["name"].get<std::string>()));
  }
}

}  // namespace

void create_command(const std::string& image, const Sizes& sizes, const Text& base, bool force) {
  const SizeRequest request{bytes_of(sizes.disk), bytes_of(sizes.store), bytes_of(sizes.segment), sizes.exact};
  const ImageSizes made = create_image(image, request, force, base);
  report_sizes("created", image, made);
  mention_rounding(request.disk_bytes.value_or(0), made.disk_bytes);
}

void resize_command(const std::string& image, const Sizes& sizes) {
  if (!sizes.disk && !sizes.store) throw Error(EINVAL, "nothing to do; give --size, --store-size or both");
  const auto status_now = [&] { return ask(image, Access::kRead, {{"command", "status"}}); };
  Json request{{"command", "resize"}, {"exact", sizes.exact}};
  if (sizes.disk) request["size_bytes"] = grown_bytes(*sizes.disk, [&] { return status_now()["size_bytes"]; });
  if (sizes.store) request["store_bytes"] = grown_bytes(*sizes.store, [&] { return status_now()["store_bytes"]; });
  const Json status = ask(image, Access::kWrite, request);
  report_sizes("resized", image, sizes_in(status));
  if (sizes.exact && status["size_bytes"] != request["size_bytes"]) {
    throw Error(ENOTSUP, "the server is too old for --exact, and rounded the size up to {} bytes; restart it",
                status["size_bytes"].dump());
  }
  if (sizes.disk && status["clients"] != 0) mention_reconnecting();
}

void compact_command(const std::string& image) {
  const Json space = ask(image, Access::kWrite, {{"command", "compact"}}, "compacting")["space"];
  fmt::print("compacted {}: {} live, {} on the host\n", escape_controls(image), size_text(space["live_bytes"]),
             size_text(space["host_bytes"]));
}

void flatten_command(const std::string& image) {
  const Json status = ask(image, Access::kWrite, {{"command", "flatten"}}, "flattening");
  fmt::print("flattened {}: it needs no base, and has {} live\n", escape_controls(image),
             size_text(status["space"]["live_bytes"]));
}

void upgrade_command(const std::string& image) {
  const Json status = ask(image, Access::kWrite, {{"command", "upgrade"}}, "upgrading");
  if (status["upgrade_left_bytes"] != 0) {
    throw Error(EIO,
                "{} could not be verified, and keeps its old checksums; run `logdisk check`, rewrite the ranges or "
                "delete the snapshots that it names, and upgrade again",
                size_text(status["upgrade_left_bytes"]));
  }
  fmt::print("upgraded {}: all of it is in format version {}\n", escape_controls(image),
             status["format_version"].dump());
}

void snapshot_create_command(const DiskName& disk, const std::string& name, const Text& at) {
  Json request{{"command", "create"}, {"name", as_name(name)}};
  if (at) request["at"] = recovery_point(disk, *at);
  ask(disk, Access::kWrite, request);
  fmt::print("created snapshot {}\n", name);
}

void snapshot_all_command(const std::string& image, const std::string& name) {
  const Json status = ask(image, Access::kWrite, {{"command", "create-all"}, {"name", as_name(name)}});
  fmt::print("created snapshot {} of the main disk and {} volume(s)\n", name, status["volumes"].dump());
}

void snapshot_delete_command(const DiskName& disk, const std::vector<std::string>& names) {
  // With a wrong name among several, nothing is deleted: `delete before upgrade` may only lack its quotes.
  for (size_t i = 0; names.size() > 1 && i < names.size(); ++i) {
    if (names[i].starts_with('@')) throw Error(EINVAL, "recovery points expire by themselves; give a snapshot's name");
    ask(disk, Access::kRead, {{"command", "find"}, {"name", as_name(names[i])}});
  }
  std::set<std::string> deleted;
  for (const std::string& name : names) {
    if (!deleted.insert(name).second) continue;
    ask(disk, Access::kWrite, {{"command", "delete"}, {"name", as_name(name)}});
    fmt::print("deleted snapshot {}\n", name);
  }
}

void snapshot_rollback_command(const DiskName& disk, const std::string& name, bool force) {
  const std::string point = lasting_name(disk, name, Future::kRefuse);
  if (!force) confirm(fmt::format("Discard everything written to {} since {}?", disk.text(), point));
  ask(disk, Access::kWrite, {{"command", "rollback"}, {"name", point}}, "rolling back");
  fmt::print("rolled back to {}\n", escape_controls(point));
}

void snapshot_list_command(const DiskName& disk, bool json, bool history) {
  const Json list = ask(disk, Access::kRead, {{"command", "list"}});
  if (json) return fmt::print("{}\n", to_text(list, 2));
  fmt::print("{:24}  {:>10}  {:>10}  {}\n", "TIME", "SIZE", "FREES", "NAME");
  print_points(list["snapshots"]);
  if (history) print_points(list["history"]);
}

}  // namespace logdisk

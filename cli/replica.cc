// `logdisk replica` and `logdisk restore`.
#include <fmt/core.h>

#include <cerrno>
#include <csignal>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>
#include <system_error>
#include <vector>

#include "cli/commands.h"
#include "cli/session.h"
#include "cli/table.h"
#include "cli/terminal.h"
#include "control/finding.h"
#include "control/json.h"
#include "control/replica_replies.h"
#include "disk/replica_reports.h"
#include "disk/replicas.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/progress.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "engine/base/units.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

// Whether the user has named the replica itself, rather than its image.
bool is_replica(const std::string& name, const Text& key) {
  if (names_replica(name)) return true;
  if (std::error_code ignored;
      !key && !is_rbd(name) && !std::filesystem::exists(name, ignored) && former_servers(name).empty())
    throw Error(ENOENT, "'{}' does not exist; give an image, or a replica's folder or s3:// URL", name);
  if (!key) return false;
  throw Error(EINVAL, "'{}' is no folder or s3:// URL, and only those take --key; an image's server knows its key",
              name);
}

// A progress bar that also lets the first SIGINT or SIGTERM cancel the work, which then removes its hold and its files.
class CancellingBar {
 public:
  explicit CancellingBar(const char* label) : bar_(label) {
    struct sigaction action {};
    action.sa_handler = [](int /*number*/) { interrupted = 1; };
    action.sa_flags = static_cast<int>(SA_RESETHAND | SA_RESTART);
    for (const int number : {SIGINT, SIGTERM}) {
      if (struct sigaction before{}; sigaction(number, nullptr, &before) == 0 && before.sa_handler != SIG_IGN)
        sigaction(number, &action, nullptr);
    }
  }

  Progress callback() {
    return [this](uint64_t done, uint64_t total) {
      if (interrupted != 0) throw Error(ECANCELED, "interrupted");
      bar_.show(done, total);
    };
  }

 private:
  static inline volatile sig_atomic_t interrupted = 0;

  ProgressBar bar_;
};

std::string plain(const Json& text) { return escape_controls(text.get<std::string>()); }

void print_contents(const Json& list, bool history) {
  fmt::print("{}: {}, {}, last written from {}\n", plain(list["location"]), size_text(list["stored_bytes"]),
             list["encrypted"] ? "encrypted" : "not encrypted", plain(list["writer"]));
  for (const Json& volume : list["volumes"]) {
    fmt::print("  {}: {}\n",
               volume["name"].get<std::string>().empty() ? "the main disk" : "the volume " + plain(volume["name"]),
               size_text(volume["size_bytes"]));
  }
  for (const Json& hold : list["holds"]) {
    fmt::print("  {} keeps objects {} for {}\n", plain(hold["object"]),
               hold["expires"].is_null() ? "until it is removed" : "until " + plain(hold["expires"]),
               plain(hold["holder"]));
  }
  const Json& points = list["points"];
  if (points.empty()) {
    fmt::print("no point yet, since the first upload has not finished\n");
  } else {
    fmt::print("{} point(s), from {} to {}\n", points.size(), plain(points.front()["name"]),
               plain(points.back()["name"]));
  }
  std::vector<Row> rows{{"TIME", "NAME"}};
  for (const Json& snapshot : list["snapshots"]) rows.push_back({snapshot["time"], plain(snapshot["name"])});
  for (size_t i = 0; history && i < points.size(); ++i) rows.push_back({points[i]["time"], points[i]["name"]});
  if (rows.size() > 1) print_table(rows);
}

}  // namespace

void replica_sync_command(const std::string& image) {
  if (names_replica(image)) throw Error(EINVAL, "'{}' is no image; give the image whose replica is to catch up", image);
  const Json status = ask(image, Access::kWrite, {{"command", "replica-sync"}}, "sending");
  fmt::print("{} is up to date; its newest point is @{}\n", plain(status["location"]), plain(status["newest_point"]));
}

void replica_list_command(const std::string& name, const Text& key, bool json, bool history) {
  const Json list = is_replica(name, key) ? as_json(list_replica({name, key}))
                                          : ask(name, Access::kRead, {{"command", "replica-list"}});
  json ? fmt::print("{}\n", to_text(list, 2)) : print_contents(list, history);
}

void replica_verify_command(const std::string& name, const Text& key) {
  const Json report = is_replica(name, key)
                          ? as_json(verify_replica({name, key}, CancellingBar("verifying").callback()))
                          : ask(name, Access::kRead, {{"command", "replica-verify"}}, "verifying");
  for (const Json& problem : report["problems"]) fmt::print("{}\n", plain(problem));
  if (!report["problems"].empty()) {
    throw Error(EBADMSG, "the replica '{}' is DAMAGED; put those objects back, or give the server a new replica",
                plain(report["location"]));
  }
  if (report["lost_blocks"] != 0) {
    throw Error(EIO,
                "{} block(s) were damaged in the image before they reached the replica; rewrite the ranges that "
                "`logdisk check` or a restore names, and later points will be whole",
                report["lost_blocks"].dump());
  }
  fmt::print("{}: sound; {} point(s), {} snapshot(s), {} of data verified\n", plain(report["location"]),
             report["points"].dump(), report["snapshots"].dump(), size_text(report["verified_bytes"]));
}

void restore_command(const std::string& replica, const std::string& image, const RestoreOptions& options) {
  if (options.at && options.at->empty())
    throw Error(EINVAL, "the name after --at is empty; give one, or for the newest point leave the option out");
  const RestoreRequest request{options.at.value_or(""), options.lazy, options.force,
                               options.store_size ? std::optional(parse_size(*options.store_size)) : std::nullopt};
  const Restored restored =
      restore_image({replica, options.key}, image, request, CancellingBar("restoring").callback());
  fmt::print(
      "restored {} as of {}{}: a disk of {}{}\n", escape_controls(image), escape_controls(restored.point),
      restored.point.ends_with(format_time(restored.time)) ? "" : fmt::format(" (@{})", format_time(restored.time)),
      format_size(restored.sizes.disk_bytes),
      restored.volumes == 0 ? "" : fmt::format(", and {} volume(s)", restored.volumes));
  if (options.lazy)
    fmt::print("it reads from the replica until a server, or `logdisk flatten`, has fetched the rest\n");
  for (const auto& [volume, ranges] : restored.lost) {
    for (const ByteRange range : ranges)
      fmt::print("lost: {}{}\n", format_range(range), volume.empty() ? "" : " of volume " + escape_controls(volume));
  }
  if (restored.lost.empty()) return;
  throw Error(EIO,
              "those ranges were damaged before they reached the replica, and read as zeroes; check the file "
              "system, or restore an earlier point");
}

}  // namespace logdisk

// `logdisk status`. metrics.cc has its form for Prometheus.
#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <utility>

#include "cli/commands.h"
#include "cli/metrics.h"
#include "cli/session.h"
#include "cli/terminal.h"
#include "control/json.h"
#include "control/replies.h"
#include "engine/base/logging.h"
#include "engine/base/sizes.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

void line(std::string_view label, const std::string& text) { fmt::print("{:14}{}\n", label, escape_controls(text)); }
std::string word(const Json& value) { return value.is_string() ? value.get<std::string>() : value.dump(); }

void print_space(const std::string& image, const Json& status) {
  const Json& space = status["space"];
  line("store", fmt::format("{} in segments of {}; {} on the host", size_text(status["store_bytes"]),
                            size_text(status["segment_bytes"]), size_text(space["host_bytes"])));
  for (const auto& [label, key] : {std::pair{"  live", "live_bytes"},
                                   {"  pinned", "pinned_bytes"},
                                   {"  reclaimable", "reclaimable_bytes"},
                                   {"  free", "free_bytes"},
                                   {"  tables", "table_bytes"}}) {
    line(label, fmt::format("{:>10} {:5.1f}%", size_text(space[key]), 100 * ratio(space[key], status["store_bytes"])));
  }
  if (space["host_full"] && is_rbd(image)) {
    line("room", fmt::format("the pool is full, so writes wait; {}", kFullPoolRemedy));
  } else if (space["host_full"]) {
    line("room", "the host is full; free some space there");
  } else if (space["available_bytes"] < kAtomicBytes && status["volumes"] != 0) {
    line("room",
         fmt::format("the store is full; delete a volume or a snapshot, or {}", sizes_in(status).how_to_get_room()));
  } else if (space["available_bytes"] < kAtomicBytes && space["pinned_bytes"] != 0) {
    line("room", fmt::format("the store is full, and snapshots hold {}; delete one, or {}",
                             size_text(space["pinned_bytes"]), sizes_in(status).how_to_get_room()));
  } else {
    line("room", size_text(space["available_bytes"]) + " more data fits");
  }
}

void print_damage(const Json& damage) {
  if (damage["tables"])
    line("DAMAGE", "a table is damaged; stop any server, copy the image, then run `logdisk check --repair`");
  if (damage["blocks"] != 0) {
    line("DAMAGE", fmt::format("{}{} damaged block(s); `logdisk check` lists them", damage["more"] ? "at least " : "",
                               word(damage["blocks"])));
  } else if (damage["more"]) {
    line("DAMAGE",
         "damaged blocks may be left; `logdisk check` counts them while the image is served, or with --repair");
  }
}

void print_log_device(const Json& device) {
  const std::string path = word(device["path"]);
  if (device["state"] == "failed") {
    line("LOG FAILED",
         fmt::format("{}: {}; {}, and flushes wait for the store until a restart", path, word(device["failure"]),
                     device["used_bytes"] == 0 ? "nothing is lost" : "a power cut now would lose its last writes"));
  } else if (device["state"] == "left") {
    line("log device",
         fmt::format("{} is needed since an unclean stop, and has {} that the store lacks; serve the image with it",
                     path, size_text(device["used_bytes"])));
  } else {
    line("log device",
         fmt::format("{}; {} of {} in use, and the store is {:.1f} s behind", path, size_text(device["used_bytes"]),
                     size_text(device["size_bytes"]), device["lag_seconds"].get<double>()));
  }
}

void print_base(const Json& base) {
  const std::string source = word(base["source"]);
  if (!base["failure"].is_null()) {
    line("BASE FAILED", word(base["failure"]));
  } else if (!base["agreed"]) {
    line("BASE", source + ", says the image; if you trust that, serve it with base= naming that source");
  } else if (base.value("is_replica", false)) {
    line("restoring", fmt::format("from {}; a server or `logdisk flatten` has {} of {} to go through", source,
                                  size_text(base["left_bytes"]), size_text(base["size_bytes"])));
  } else {
    line("base", fmt::format("{}; `logdisk flatten` has {} of {} to go through", source, size_text(base["left_bytes"]),
                             size_text(base["size_bytes"])));
  }
}

void print_replica(const Json& replica) {
  const double lag = replica["lag_seconds"];
  line("replica", fmt::format("{}; {}", word(replica["location"]),
                              replica["fenced"].is_null() ? "not reached yet"
                              : replica["points"] == 0    ? "no point yet"
                              : lag == 0                  ? "up to date"
                                                          : fmt::format("{:.1f} s behind", lag)));
  line("", fmt::format("{} point(s) in {}; {} sent and {} received in {} request(s)", word(replica["points"]),
                       size_text(replica["stored_bytes"]), size_text(replica["sent_bytes"]),
                       size_text(replica["received_bytes"]), word(replica["requests"])));
  if (replica["fenced"] == false)
    line("  NOT FENCED", "the service ignores If-None-Match; see that no other server writes to it");
  if (replica["failing"]) {
    line("  FAILING", word(replica["last_error"]));
  } else if (!replica["last_error"].is_null()) {
    line("  last error", fmt::format("at {}: {}", word(replica["last_error_time"]), word(replica["last_error"])));
  }
}

void print_text(const std::string& image, const Json& status) {
  line("image", image);
  line("state", status["served"] ? fmt::format("served by process {}, {} connection(s)", word(status["pid"]),
                                               word(status["clients"]))
                                 : "not served");
  if (!status["mounted_by"].is_null())
    line("mounted on", word(status["mounted_by"]) + (status["mount_connected"] ? "" : ", which is not connected"));
  if (!status["failure"].is_null()) line("FAILED", word(status["failure"]) + "; fix the cause and restart the server");
  if (!status["image_change"].is_null() && status["image_change"] != status["failure"]) {
    line(image_is_lost(status) ? "IMAGE LOST" : "moved", word(status["image_change"]));
  }
  if (!status["unwritable"].is_null()) line("UNWRITABLE", word(status["unwritable"]));
  if (status["staging"] == "private")
    line("staging",
         "in private memory, so mounts cannot resume after a crash; check /dev/shm and the server's log, and restart "
         "the server");
  if (status["staging"] == "left")
    line("staging", "the last server's final writes are only in this host's memory; serve the image to store them");
  if (status["staging"] == "lost")
    line("staging",
         "the last server did not stop cleanly, and its final writes are not in this user's LOGDISK_STAGING; only "
         "those that were flushed are sure to be here");
  if (!status["log_device"].is_null()) print_log_device(status["log_device"]);
  if (!status["base"].is_null()) print_base(status["base"]);
  if (!status["replica"].is_null()) print_replica(status["replica"]);
  if (status["healed_blocks"] != 0)
    line("healed", word(status["healed_blocks"]) + " damaged block(s) from the replica; check the store's device");
  print_damage(status["damage"]);
  line("size", size_text(status["size_bytes"]));
  if (status["upgrade_left_bytes"] != 0) {
    line("format", fmt::format("version {}; {} still has the weaker checksums of version 1; run `logdisk upgrade`",
                               word(status["format_version"]), size_text(status["upgrade_left_bytes"])));
  }
  print_space(image, status);
  if (status["volumes"] != 0) line("volumes", word(status["volumes"]) + "; `logdisk volume list` shows them");
  line("snapshots", word(status["snapshots"]));
  const Json& history = status["history"];
  line("history", history["points"] == 0
                      ? "none"
                      : fmt::format("{} point(s), back to @{}", word(history["points"]), word(history["oldest"])));
  if (!status["served"]) return;

  const Json& writes = status["writes"];
  const Json& cleaner = status["cleaner"];
  if (status.contains("parallel")) {
    line("requests", status["parallel"]
                         ? "served in parallel"
                         : fmt::format("served in order; {} reads began early", word(status["early_reads"])));
  }
  line("written", fmt::format("{} by clients, {} to the store; amplification {:.2f}", size_text(writes["client_bytes"]),
                              size_text(writes["total_bytes"]), writes["amplification"].get<double>()));
  line("batches",
       fmt::format("{} of {} on average; {} syncs, {} checkpoints", word(writes["batches"]),
                   size_text(writes["mean_batch_bytes"]), word(writes["syncs"]), word(writes["checkpoints"])));
  line("cleaner", fmt::format("{}; {} segments cleaned, {} moved; writers waited {:.2f} s", word(cleaner["policy"]),
                              word(cleaner["segments_cleaned"]), size_text(cleaner["moved_bytes"]),
                              cleaner["wait_seconds"].get<double>()));
  line("placement", fmt::format("{} (fill-holes={})", word(cleaner["placement"]), word(cleaner["fill_holes"])));
}

void print_map(const std::string& image) {
  constexpr uint64_t kRows = 20;
  constexpr std::array<std::string_view, 8> kBars{"▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
  const uint64_t columns = std::min(terminal_columns(STDOUT_FILENO), 200U);
  const Json map = ask(image, Access::kRead, {{"command", "segments"}, {"cells", columns * kRows}});
  uint64_t drawn = 0;
  for (const Json& cell : map["cells"]) {
    const std::string_view mark =
        cell.is_number() ? kBars[std::min(static_cast<size_t>(cell.get<double>() * kBars.size()), kBars.size() - 1)]
        : cell == "free" ? "."
                         : "T";
    ++drawn;
    fmt::print("{}{}", mark, drawn % columns == 0 || drawn == map["cells"].size() ? "\n" : "");
  }
  fmt::print("\n{} segment(s) a cell:  ▁ nearly empty  █ full  . free  T tables\n", word(map["segments_per_cell"]));
}

}  // namespace

void status_command(const std::string& image, StatusForm form) {
  if (form == StatusForm::kMap) return print_map(image);
  Json status{{"image", image}};
  status.update(ask(image, Access::kRead, {{"command", "status"}}));
  // A server of the first release, which lacks these keys, may still be running after the package was upgraded.
  if (!status.contains("upgrade_left_bytes")) {
    status["upgrade_left_bytes"] =
        status["space"]["live_bytes"].get<uint64_t>() + status["space"]["pinned_bytes"].get<uint64_t>();
  }
  if (const bool met = status["bad_blocks"] != 0; !status.contains("damage")) {
    status["damage"] = {{"known", met}, {"blocks", 0}, {"more", met}, {"tables", false}};
  }
  for (const char* key : {"image_state", "image_change", "unwritable", "mounted_by", "staging", "log_device", "base",
                          "replica", "last_break"})
    status.emplace(key, nullptr);
  status.emplace("mount_connected", false);
  status.emplace("volumes", 0);
  status.emplace("healed_blocks", 0);
  if (form == StatusForm::kJson) return fmt::print("{}\n", to_text(status, 2));
  form == StatusForm::kPrometheus ? print_metrics(image, status) : print_text(image, status);
}

}  // namespace logdisk

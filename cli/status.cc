// `logdisk status`, in its four forms.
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

struct Metric {
  const char* name;  // A name that ends in _total is a counter; any other is a gauge.
  const char* key;
  const char* help;
};

constexpr std::array kMetrics{
    Metric{"served", "/served", "Whether a server has the image open."},
    Metric{"clients", "/clients", "Open connections."},
    Metric{"mount_connected", "/mount_connected", "Whether the machine that has the disk mounted is connected."},
    Metric{"size_bytes", "/size_bytes", "The size that clients see."},
    Metric{"store_bytes", "/store_bytes", "The most that the image may occupy."},
    Metric{"format_version", "/format_version", "The version of the image's format."},
    Metric{"upgrade_left_bytes", "/upgrade_left_bytes", "Data that still has the checksums of format version 1."},
    Metric{"live_bytes", "/space/live_bytes", "Data of the live disk."},
    Metric{"pinned_bytes", "/space/pinned_bytes", "Data that only snapshots and history keep."},
    Metric{"reclaimable_bytes", "/space/reclaimable_bytes", "Dead space in segments that are in use."},
    Metric{"free_bytes", "/space/free_bytes", "Free segments."},
    Metric{"available_bytes", "/space/available_bytes", "Room that no data, snapshot or recovery point uses."},
    Metric{"host_bytes", "/space/host_bytes", "What the image takes from its host."},
    Metric{"host_full", "/space/host_full", "Whether the host refused the image more space."},
    Metric{"snapshots", "/snapshots", "Named snapshots."},
    Metric{"history_points", "/history/points", "Automatic recovery points."},
    Metric{"write_amplification", "/writes/amplification", "Bytes written to the store per byte from clients."},
    Metric{"client_written_bytes_total", "/writes/client_bytes", "Written by clients."},
    Metric{"store_written_bytes_total", "/writes/total_bytes", "Written to the store."},
    Metric{"log_written_bytes_total", "/writes/log_bytes", "Written as log records and their data."},
    Metric{"batches_total", "/writes/batches", "Batches of log records."},
    Metric{"syncs_total", "/writes/syncs", "Syncs and durable writes."},
    Metric{"checkpoints_total", "/writes/checkpoints", "Checkpoints."},
    Metric{"cleaner_segments_cleaned_total", "/cleaner/segments_cleaned", "Segments cleaned."},
    Metric{"cleaner_moved_bytes_total", "/cleaner/moved_bytes", "Copied by cleaning."},
    Metric{"cleaner_hole_bytes_total", "/cleaner/hole_bytes", "Written into holes."},
    Metric{"cleaner_wait_seconds_total", "/cleaner/wait_seconds", "Time that writers waited for room."},
    Metric{"bad_blocks_total", "/bad_blocks", "Times that a damaged block was met."},
    Metric{"damaged", "/damage/known", "Whether damage is known that has not been healed."},
    Metric{"damaged_blocks", "/damage/blocks", "Blocks that are known to be damaged, up to 128."},
};

// Only for an image that has one.
constexpr std::array kLogDeviceMetrics{
    Metric{"log_device_size_bytes", "/size_bytes", "The size of the log device."},
    Metric{"log_device_used_bytes", "/used_bytes", "Commits on the log device that the store lacks."},
    Metric{"log_device_lag_seconds", "/lag_seconds", "How far the store is behind the log device."},
    Metric{"log_device_commits_total", "/commits", "Durable writes to the log device."},
    Metric{"log_device_written_bytes_total", "/written_bytes", "Written to the log device."},
    Metric{"log_device_passed_on_total", "/passed_on", "Commits that waited for the store instead."},
};

std::string label_value(const std::string& text) {
  std::string escaped;
  // The round trip replaces bytes that are not UTF-8.
  for (const char letter : Json::parse(to_text(text)).get<std::string>()) {
    if (letter == '\\' || letter == '"' || letter == '\n') escaped += '\\';
    escaped += letter == '\n' ? 'n' : letter;
  }
  return escaped;
}

bool is_lost(const Json& status) { return !status["image_change"].is_null() && status["image_state"] != "moved"; }

void print_metrics(const std::string& image, const Json& status) {
  const auto print = [label = label_value(image)](std::string_view name, const char* help, const Json& value,
                                                  std::string_view more_labels = {}) {
    fmt::print("# HELP logdisk_{0} {1}\n# TYPE logdisk_{0} {2}\nlogdisk_{0}{{image=\"{3}\"{4}}} {5}\n", name, help,
               name.ends_with("_total") ? "counter" : "gauge", label, more_labels,
               value.is_boolean() ? (value ? "1" : "0") : value.dump());
  };
  for (const Metric& metric : kMetrics) print(metric.name, metric.help, status.at(Json::json_pointer(metric.key)));
  print("failed", "Whether a failure has stopped writes.", !status["failure"].is_null());
  print("image_lost", "Whether the served file was removed, replaced, truncated or overwritten.", is_lost(status));
  print("unwritable", "Whether the host lets the server write nothing.", !status["unwritable"].is_null());
  print("staging_private", "Whether a crash of the server would lose writes.", status["staging"] == "private");
  print("mounted", "Whether a machine has claimed the disk by mounting it.", !status["mounted_by"].is_null());
  print("filling_holes", "Whether writes go into holes.", status["cleaner"]["placement"] == "holes");
  if (const Json& device = status["log_device"]; !device.is_null()) {
    const std::string label = fmt::format(",device=\"{}\"", label_value(device["path"]));
    for (const Metric& metric : kLogDeviceMetrics) {
      print(metric.name, metric.help, device.at(Json::json_pointer(metric.key)), label);
    }
    print("log_device_failed", "Whether the server has given up its log device.", device["state"] == "failed", label);
  }
  if (const Json& oldest = status["history"]["oldest"]; oldest.is_string()) {
    print("history_oldest_timestamp_seconds", "How far back history reaches.",
          std::chrono::duration<double>(parse_time(oldest.get<std::string>(), {}).time_since_epoch()).count());
  }
}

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

void print_text(const std::string& image, const Json& status) {
  line("image", image);
  line("state", status["served"] ? fmt::format("served by process {}, {} connection(s)", word(status["pid"]),
                                               word(status["clients"]))
                                 : "not served");
  if (!status["mounted_by"].is_null())
    line("mounted on", word(status["mounted_by"]) + (status["mount_connected"] ? "" : ", which is not connected"));
  if (!status["failure"].is_null()) line("FAILED", word(status["failure"]) + "; fix the cause and restart the server");
  if (!status["image_change"].is_null() && status["image_change"] != status["failure"]) {
    line(is_lost(status) ? "IMAGE LOST" : "moved", word(status["image_change"]));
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
  print_damage(status["damage"]);
  line("size", size_text(status["size_bytes"]));
  if (status["upgrade_left_bytes"] != 0) {
    line("format", fmt::format("version {}; {} still has the weaker checksums of version 1; run `logdisk upgrade`",
                               word(status["format_version"]), size_text(status["upgrade_left_bytes"])));
  }
  print_space(image, status);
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
  for (const char* key :
       {"image_state", "image_change", "unwritable", "mounted_by", "staging", "log_device", "last_break"})
    status.emplace(key, nullptr);
  status.emplace("mount_connected", false);
  if (form == StatusForm::kJson) return fmt::print("{}\n", to_text(status, 2));
  form == StatusForm::kPrometheus ? print_metrics(image, status) : print_text(image, status);
}

}  // namespace logdisk

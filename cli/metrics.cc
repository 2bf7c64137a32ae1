#include "cli/metrics.h"

#include <fmt/core.h>

#include <array>
#include <chrono>
#include <string>
#include <string_view>

#include "cli/session.h"
#include "engine/base/timestamps.h"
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
    Metric{"live_bytes", "/space/live_bytes", "Data of the live disk and volumes."},
    Metric{"pinned_bytes", "/space/pinned_bytes", "Overwritten data that snapshots, history or clones keep."},
    Metric{"reclaimable_bytes", "/space/reclaimable_bytes", "Dead space in segments that are in use."},
    Metric{"free_bytes", "/space/free_bytes", "Free segments."},
    Metric{"available_bytes", "/space/available_bytes", "Room that no data, snapshot or recovery point uses."},
    Metric{"host_bytes", "/space/host_bytes", "What the image takes from its host."},
    Metric{"host_full", "/space/host_full", "Whether the host refused the image more space."},
    Metric{"snapshots", "/snapshots", "Named snapshots."},
    Metric{"volumes", "/volumes", "Named volumes."},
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
    Metric{"healed_blocks_total", "/healed_blocks", "Damaged blocks that were rewritten from the replica."},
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

constexpr std::array kReplicaMetrics{
    Metric{"replica_lag_seconds", "/lag_seconds", "The most that losing the machine now would lose."},
    Metric{"replica_points", "/points", "Times that can be restored."},
    Metric{"replica_stored_bytes", "/stored_bytes", "The size of the replica's data."},
    Metric{"replica_sent_bytes_total", "/sent_bytes", "Sent to the replica."},
    Metric{"replica_received_bytes_total", "/received_bytes", "Read from the replica to keep it up."},
    Metric{"replica_requests_total", "/requests", "Requests to keep the replica up."},
    Metric{"replica_errors_total", "/errors", "Uploads and collections that failed."},
    Metric{"replica_failing", "/failing", "Whether the last error still holds."},
};

constexpr std::array kVolumeMetrics{
    Metric{"volume_size_bytes", "/size_bytes", "The size that the volume's clients see."},
    Metric{"volume_own_bytes", "/own_bytes", "What the volume has added to the store."},
    Metric{"volume_shared_bytes", "/shared_bytes", "Data that the volume shows of its origin's."},
    Metric{"volume_quota_bytes", "/quota_bytes", "The most that the volume may add to the store."},
    Metric{"volume_snapshots", "/snapshots", "The volume's named snapshots."},
    Metric{"volume_history_points", "/history_points", "The volume's automatic recovery points."},
    Metric{"volume_clients", "/clients", "Open connections to the volume and its points."},
    Metric{"volume_mount_connected", "/mount_connected", "Whether a machine has the volume mounted, and is connected."},
    Metric{"volume_written_bytes_total", "/written_bytes", "Written by the volume's clients."},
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

void print_header(std::string_view name, const char* help) {
  fmt::print("# HELP logdisk_{0} {1}\n# TYPE logdisk_{0} {2}\n", name, help,
             name.ends_with("_total") ? "counter" : "gauge");
}

void print_sample(std::string_view name, std::string_view labels, const Json& value) {
  fmt::print("logdisk_{}{{{}}} {}\n", name, labels, value.is_boolean() ? (value ? "1" : "0") : value.dump());
}

double timestamp_of(const Json& time) {
  return std::chrono::duration<double>(parse_time(time.get<std::string>(), {}).time_since_epoch()).count();
}

void print_volume_metrics(const std::string& image, std::string_view labels) {
  const Json list = ask(image, Access::kRead, {{"command", "volumes"}});
  for (const Metric& metric : kVolumeMetrics) {
    print_header(metric.name, metric.help);
    for (const Json& volume : list["volumes"]) {
      const Json& value = volume.at(Json::json_pointer(metric.key));
      if (!value.is_null())
        print_sample(metric.name, fmt::format("{},volume=\"{}\"", labels, label_value(volume["name"])), value);
    }
  }
}

}  // namespace

bool image_is_lost(const Json& status) { return !status["image_change"].is_null() && status["image_state"] != "moved"; }

void print_metrics(const std::string& image, const Json& status) {
  const std::string labels = fmt::format("image=\"{}\"", label_value(image));
  const auto print = [&](std::string_view name, const char* help, const Json& value,
                         const std::string& more_labels = {}) {
    print_header(name, help);
    print_sample(name, labels + more_labels, value);
  };
  for (const Metric& metric : kMetrics) print(metric.name, metric.help, status.at(Json::json_pointer(metric.key)));
  print("failed", "Whether a failure has stopped writes.", !status["failure"].is_null());
  print("image_lost", "Whether the served file was removed, replaced, truncated or overwritten.",
        image_is_lost(status));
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
  if (const Json& base = status["base"]; !base.is_null()) {
    print("base_left_bytes", "What flattening has yet to go through.", base["left_bytes"]);
    print("base_failed", "Whether the base could not be read the last time.", !base["failure"].is_null());
  }
  if (const Json& replica = status["replica"]; !replica.is_null()) {
    for (const Metric& metric : kReplicaMetrics)
      print(metric.name, metric.help, replica.at(Json::json_pointer(metric.key)));
    print("replica_unfenced", "Whether the service ignores conditional writes.", replica["fenced"] == false);
    if (const Json& time = replica["last_error_time"]; time.is_string())
      print("replica_last_error_timestamp_seconds", "When the last error was.", timestamp_of(time));
  }
  if (status["volumes"] != 0) print_volume_metrics(image, labels);
  if (const Json& oldest = status["history"]["oldest"]; oldest.is_string()) {
    print("history_oldest_timestamp_seconds", "How far back history reaches.", timestamp_of(oldest));
  }
}

}  // namespace logdisk

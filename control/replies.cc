#include "control/replies.h"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "control/json.h"
#include "control/replica_replies.h"
#include "disk/reports.h"
#include "engine/base/clock.h"
#include "engine/base/sizes.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "engine/figures.h"

namespace logdisk {
namespace {

// In the order of ImageState.
constexpr std::array kImageStates{"ok", "moved", "removed", "replaced", "truncated", "overwritten"};
// In the order of Status::Staged.
constexpr std::array kStagings{"none", "shared", "private", "left", "lost"};
// In the order of Status::LogDevice::State.
constexpr std::array kLogDeviceStates{"ready", "active", "failed", "left"};

Json text_or_null(const std::string& text) { return text.empty() ? Json() : Json(text); }

Json describe_space(const Status& status) {
  const Space& space = status.space;
  const uint64_t tables = (space.header_segments + space.table_segments) * status.sizes.segment_bytes;
  const uint64_t total = status.sizes.store_bytes - tables;
  const uint64_t used = space.used_blocks * kBlockBytes;
  const uint64_t pinned = space.pinned_blocks() * kBlockBytes;
  const uint64_t free = space.free_segments * status.sizes.segment_bytes;
  return {{"total_bytes", total},
          {"live_bytes", used - pinned},
          {"pinned_bytes", pinned},
          {"reclaimable_bytes", total - used - free},
          {"free_bytes", free},
          {"table_bytes", tables},
          {"available_bytes", space.spare_blocks() * kBlockBytes},
          {"host_bytes", status.host_bytes},
          {"host_full", space.host_full}};
}

Json describe_damage(const Damage& damage) {
  return {{"known", damage.any()}, {"blocks", damage.blocks}, {"more", damage.more}, {"tables", damage.in_tables}};
}

Json describe_log_device(const Status::LogDevice& device) {
  return {{"path", device.path},
          {"state", kLogDeviceStates.at(static_cast<size_t>(device.state))},
          {"failure", text_or_null(device.commits.failure)},
          {"size_bytes", device.bytes},
          {"used_bytes", device.commits.used_bytes},
          {"lag_seconds", seconds(device.commits.lag)},
          {"commits", device.commits.count},
          {"written_bytes", device.commits.written_bytes},
          {"passed_on", device.commits.passed_on}};
}

Json describe_base(const Status::Base& base) {
  return {{"source", base.source},         {"agreed", base.agreed},         {"failure", text_or_null(base.failure)},
          {"size_bytes", base.size_bytes}, {"left_bytes", base.left_bytes}, {"is_replica", base.is_replica}};
}

Json describe_writes(const Traffic& traffic) {
  const uint64_t logged = traffic.log_bytes + traffic.padding_bytes;
  const uint64_t stored = logged + traffic.cleaner_bytes + traffic.checkpoint_bytes;
  return {{"client_bytes", traffic.client_bytes},
          {"total_bytes", stored},
          {"log_bytes", logged},
          {"cleaner_bytes", traffic.cleaner_bytes},
          {"checkpoint_bytes", traffic.checkpoint_bytes},
          {"amplification", ratio(stored, traffic.client_bytes)},
          {"batches", traffic.batches},
          {"mean_batch_bytes", traffic.log_bytes / std::max<uint64_t>(traffic.batches, 1)},
          {"syncs", traffic.syncs},
          {"checkpoints", traffic.checkpoints}};
}

Json describe_cleaner(const Status::Cleaning& cleaning, const Traffic& traffic) {
  return {{"policy", cleaning.policy},
          {"fill_holes", cleaning.fill_holes},
          {"placement", cleaning.fills_holes_now ? "holes" : "append"},
          {"placement_switches", cleaning.placement_switches},
          {"hole_bytes", traffic.hole_bytes},
          {"segments_cleaned", cleaning.segments_cleaned},
          {"moved_bytes", cleaning.moved_bytes},
          {"reordered_bytes", cleaning.reordered_bytes},
          {"returned_bytes", cleaning.returned_bytes},
          {"wait_seconds", seconds(traffic.waited)}};
}

Json describe_history(const Status::RecoveryPoints& history) {
  const auto or_null = [](const std::optional<WallTime>& time) { return time ? Json(format_time(*time)) : Json(); };
  return {{"enabled", history.enabled},
          {"points", history.count},
          {"oldest", or_null(history.oldest)},
          {"newest", or_null(history.newest)}};
}

}  // namespace

Json as_json(const Status& status) {
  return {{"served", status.served},
          {"pid", status.served ? Json(getpid()) : Json()},
          {"clients", status.clients},
          {"parallel", status.parallel},
          {"early_reads", status.traffic.early_reads},
          {"mounted_by", status.holder ? Json(status.holder->host) : Json()},
          {"mount_connected", status.holder && status.holder->client},
          {"failure", text_or_null(status.failure)},
          {"image_state", kImageStates.at(static_cast<size_t>(status.condition.state))},
          {"image_change", text_or_null(status.condition.change)},
          {"unwritable", text_or_null(status.condition.unwritable)},
          {"staging", kStagings.at(static_cast<size_t>(status.staged))},
          {"log_device", status.log_device ? describe_log_device(*status.log_device) : Json()},
          {"base", status.base ? describe_base(*status.base) : Json()},
          {"replica", status.replica ? as_json(*status.replica) : Json()},
          {"last_break", text_or_null(std::string(status.last_break))},
          // A restart must not silence an alert that watches this counter.
          {"bad_blocks", std::max(status.traffic.bad_blocks, status.damage.blocks)},
          {"healed_blocks", status.traffic.healed_blocks},
          {"damage", describe_damage(status.damage)},
          {"format_version", status.format_version},
          {"upgrade_left_bytes", status.space.crc_blocks * kBlockBytes},
          {"size_bytes", status.sizes.disk_bytes},
          {"store_bytes", status.sizes.store_bytes},
          {"segment_bytes", status.sizes.segment_bytes},
          {"cache_used_bytes", status.cached_bytes},
          {"snapshots", status.snapshots},
          {"volumes", status.volumes},
          {"space", describe_space(status)},
          {"writes", describe_writes(status.traffic)},
          {"cleaner", describe_cleaner(status.cleaning, status.traffic)},
          {"history", describe_history(status.history)}};
}

ImageSizes sizes_in(const Json& status) {
  return {status["size_bytes"], status["store_bytes"], status["segment_bytes"]};
}

Json as_json(const SegmentMap& map) {
  Json cells = Json::array();
  for (const SegmentGroup& cell : map.cells) {
    if (cell.data_segments == 0) {
      cells.push_back("tables");
    } else if (cell.free_segments == cell.data_segments) {
      cells.push_back("free");
    } else {
      cells.push_back(ratio(cell.used_blocks, cell.data_segments * map.segment_blocks));
    }
  }
  return {{"segments_per_cell", map.segments_per_cell}, {"cells", cells}};
}

Json as_json(const std::vector<PointInfo>& points) {
  Json list{{"snapshots", Json::array()}, {"history", Json::array()}};
  for (const PointInfo& point : points) {
    list[point.is_snapshot ? "snapshots" : "history"].push_back({{"name", point.name},
                                                                 {"time", format_time(point.time)},
                                                                 {"size_bytes", point.size_bytes},
                                                                 {"exclusive_bytes", point.exclusive_bytes}});
  }
  return list;
}

Json as_json(const std::vector<VolumeInfo>& volumes) {
  Json list = Json::array();
  for (const VolumeInfo& volume : volumes) {
    list.push_back({{"name", volume.name},
                    {"size_bytes", volume.size_bytes},
                    {"origin", volume.origin ? Json(*volume.origin) : Json()},
                    {"created", format_time(volume.created)},
                    {"own_bytes", volume.own_bytes},
                    {"shared_bytes", volume.shared_bytes},
                    {"quota_bytes", volume.quota_bytes != 0 ? Json(volume.quota_bytes) : Json()},
                    {"written_bytes", volume.client_bytes},
                    {"snapshots", volume.snapshots},
                    {"history_points", volume.recovery_points},
                    {"clients", volume.clients},
                    {"mounted_by", volume.holder ? Json(volume.holder->host) : Json()},
                    {"mount_connected", volume.holder && volume.holder->client}});
  }
  return {{"volumes", list}};
}

Json as_json(const ClientList& list) {
  Json clients = Json::array();
  for (const ClientInfo& client : list.connections) {
    const auto holder = list.holders.find(client.volume);
    clients.push_back({{"id", std::to_string(client.id)},
                       {"address", client.address},
                       {"host", text_or_null(client.host)},
                       {"export", client.export_name},
                       {"volume", text_or_null(client.volume)},
                       {"age_seconds", std::chrono::floor<std::chrono::seconds>(client.age).count()},
                       {"has_written", client.has_written},
                       {"resumes", client.resumes},
                       {"mounted", holder != list.holders.end() && holder->second.client == client.id}});
  }
  for (const auto& [volume, holder] : list.holders) {
    if (holder.client) continue;
    clients.push_back({{"id", volume.empty() ? std::string(kHolderId) : fmt::format("{}:{}", kHolderId, volume)},
                       {"address", nullptr},
                       {"host", holder.host},
                       {"export", volume},
                       {"volume", text_or_null(volume)},
                       {"age_seconds", nullptr},
                       {"has_written", nullptr},
                       {"resumes", nullptr},
                       {"mounted", true}});
  }
  return {{"clients", clients}};
}

Json as_json(const Findings& findings) {
  Json damaged = Json::array();
  for (const auto& [name, range, is_live] : findings.damaged) {
    damaged.push_back({{"export", name}, {"is_live", is_live}, {"offset", range.offset}, {"bytes", range.bytes}});
  }
  return {{"header_problems", findings.header_problems},
          {"table_problems", findings.table_problems},
          {"damaged", damaged},
          {"base_problem", findings.base_problem},
          {"cut_short", findings.cut_short},
          {"verified_bytes", findings.verified_bytes},
          {"healed_blocks", findings.healed_blocks}};
}

}  // namespace logdisk

// The methods of Disk that only report.
#include <fmt/core.h>

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

#include "cleaner/cleaner.h"
#include "cleaner/placement.h"
#include "disk/clients.h"
#include "disk/disk.h"
#include "disk/disk_parts.h"
#include "disk/export_name.h"
#include "disk/history.h"
#include "disk/open_image.h"
#include "disk/reports.h"
#include "disk/snapshots.h"
#include "disk/volume_names.h"
#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/sizes.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/figures.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "engine/points.h"
#include "engine/store/base.h"
#include "engine/store/location.h"
#include "engine/volumes.h"
#include "recovery/log_device_keeper.h"

namespace logdisk {
namespace {

PointInfo describe(const Point& point) {
  return {export_name(point), !point.name.empty(), point.time, point.disk_size.bytes()};
}

Status::Cleaning describe(const Cleaner& cleaner, const Geometry& geometry) REQUIRES(engine_lock) {
  return {.policy = cleaner.policy().name,
          .fill_holes = name_of(cleaner.placement().setting()),
          .fills_holes_now = cleaner.placement().fills_holes(),
          .placement_switches = cleaner.placement().switches(),
          .segments_cleaned = cleaner.stats().segments_cleaned,
          .moved_bytes = cleaner.stats().blocks_moved * kBlockBytes,
          .reordered_bytes = cleaner.stats().blocks_reordered * kBlockBytes,
          .returned_bytes = cleaner.stats().segments_returned * geometry.segment_bytes()};
}

Status::RecoveryPoints describe(const History& history, const Points& points) REQUIRES(engine_lock) {
  Status::RecoveryPoints found{.enabled = history.enabled(), .count = points.unnamed_count()};
  for (const Point& point : points.all()) {
    if (!point.is_history()) continue;
    found.newest = point.time;
    if (!found.oldest) found.oldest = point.time;
  }
  return found;
}

std::optional<Status::Base> describe_base(const Engine& engine) REQUIRES(engine_lock) {
  const std::shared_ptr<Base> base = engine.base();
  if (!base) return std::nullopt;
  const BaseItem& item = engine.base_item();
  const std::string source = base->source();
  return Status::Base{
      source.empty() ? text_of(item.source) : source,         !source.empty(),   base->failure(), item.size.bytes(),
      excess(item.size.bytes(), byte_offset(item.flattened)), base->is_replica()};
}

// A server knows how its last read of the base went. A command must look, unless that could keep it waiting.
void look_at_base(Engine& engine) {
  Lock lock(engine.mutex());
  const std::shared_ptr<Base> base = engine.base();
  lock.unlock();
  if (base && !base->source().empty() && !is_nbd_uri(base->source()) && !base->is_replica())
    succeeds([&] { base->verify(); });
}

VolumeInfo describe(DiskParts& parts, const VolumeItem& volume) REQUIRES(engine_lock) {
  Engine& engine = parts.image.engine;
  const VolumeProfile& profile = volume.profile;
  const std::vector<Point>& points = engine.points().all(volume.id);
  const uint64_t named = std::ranges::count_if(points, [](const Point& point) { return !point.name.empty(); });
  const uint64_t unnamed = std::ranges::count_if(points, &Point::is_history);
  return {
      .name = text_of(profile.name),
      .origin = profile.is_clone != 0 ? std::optional(text_of(profile.source)) : std::nullopt,
      .created = std::clamp(WallTime(std::chrono::milliseconds(profile.unix_milliseconds)), WallTime(), kLatestTime),
      .size_bytes = profile.size.bytes(),
      .quota_bytes = profile.quota_blocks * kBlockBytes,
      .own_bytes = volume.own_blocks * kBlockBytes,
      .shared_bytes = volume.shared_blocks * kBlockBytes,
      .client_bytes = engine.volumes().client_bytes(volume.id),
      .snapshots = named,
      .recovery_points = unnamed,
      .clients = parts.image.snapshots.reader_count(volume.id),
      .holder = parts.claims.holder(volume.id)};
}

Status::Staged where_staged(const OpenImage& image) REQUIRES(engine_lock) {
  if (!image.active() && !image.lineage.found_whole()) return Status::Staged::kLost;
  if (image.engine.has_inheritance()) return Status::Staged::kLeft;
  if (!image.active() || image.lineage.now().staging == 0) return Status::Staged::kNowhere;
  return image.engine.staging_is_shared() ? Status::Staged::kShared : Status::Staged::kPrivate;
}

std::optional<Status::LogDevice> describe_log_device(const OpenImage& image) REQUIRES(engine_lock) {
  using State = Status::LogDevice::State;
  const LogDeviceKeeper& device = *image.log_device;
  Commits commits = image.engine.commits();
  const bool left = !image.active() && image.lineage.names_log_device() && !device.path().empty() && !device.gave_up();
  if (!left && !device.is_chosen()) return std::nullopt;
  const State state = !commits.failure.empty() ? State::kFailed
                      : commits.active         ? State::kActive
                      : left                   ? State::kLeft
                                               : State::kReady;
  if (state == State::kLeft) commits.used_bytes = image.engine.inherited_bytes();
  return Status::LogDevice{device.path(), device.bytes(), state, std::move(commits)};
}

}  // namespace

std::string Disk::unstored() const {
  OpenImage& image = parts_->image;
  if (image.lineage.names_log_device()) return "the image still needs its log device";
  const Lock lock(image.engine.mutex());
  return image.engine.has_inheritance() ? "the last server's final writes are still only in shared memory" : "";
}

ImageSizes Disk::sizes() const {
  Engine& engine = parts_->image.engine;
  const Lock lock(engine.mutex());
  return engine.geometry().sizes();
}

std::optional<Status::Base> Disk::base() const {
  const Lock lock(parts_->image.engine.mutex());
  return describe_base(parts_->image.engine);
}

StoreCondition Disk::condition() const { return parts_->workers.examine_store(); }

Status Disk::status() const {
  OpenImage& image = parts_->image;
  Engine& engine = image.engine;
  const StoreCondition condition = parts_->workers.examine_store();
  const uint64_t host_bytes = engine.host_bytes();
  if (!parts_->workers.started()) look_at_base(engine);
  const std::optional replica = parts_->replicator ? std::optional(parts_->replicator->status()) : std::nullopt;
  const bool waits_for_room = parts_->locked.store().waits_for_room();
  const Lock lock(engine.mutex());
  const Lineage lineage = image.lineage.now();
  Space space = engine.space();
  space.host_full |= waits_for_room;
  return {.served = parts_->workers.started(),
          .parallel = parts_->parallel,
          .clients = image.snapshots.reader_count(),
          .holder = parts_->claims.holder(kMainDisk),
          .failure = engine.failure(),
          .condition = condition,
          .staged = where_staged(image),
          .log_device = describe_log_device(image),
          .base = describe_base(engine),
          .replica = replica,
          .last_break = lineage.cause == Break::kNone ? "" : describe(lineage.cause),
          .format_version = image.checkpointer.format_version(),
          .sizes = engine.geometry().sizes(),
          .host_bytes = host_bytes,
          .cached_bytes = engine.cached_bytes(),
          .snapshots = engine.points().named_count(),
          .volumes = engine.volumes().named_count(),
          .damage = engine.damage(),
          .space = space,
          .traffic = engine.traffic(),
          .cleaning = describe(image.cleaner, engine.geometry()),
          .history = describe(image.history, engine.points())};
}

SegmentMap Disk::segment_map(uint64_t cells) const {
  Engine& engine = parts_->image.engine;
  const Lock lock(engine.mutex());
  const Geometry geometry = engine.geometry();
  const uint64_t per_cell = divide_up(geometry.segment_count, cells);
  return {geometry.segment_blocks, per_cell, engine.segment_groups(per_cell)};
}

std::string Disk::fingerprint(const std::string& volume) const {
  const Lock lock(parts_->image.engine.mutex());
  const Volumes& volumes = parts_->image.engine.volumes();
  const VolumeItem& item = *volumes.find(volume_named(volumes, volume));
  const std::string image = fmt::format("{:x}", data_checksum(digest_key(), {}, Block{}.data()).value);
  // Two copies of an image may each give the same id to another volume.
  return item.id == kMainDisk ? image
                              : fmt::format("{}-{:x}-{:x}", image, item.id.value, item.profile.unix_milliseconds);
}

const std::string& Disk::opening_id() const { return parts_->opening_id; }
uint64_t Disk::digest_key() const { return parts_->image.engine.image_id(); }

uint64_t Disk::arrivals() const {
  const Lock lock(parts_->image.engine.mutex());
  return parts_->image.snapshots.writers_seen();
}

ClientList Disk::clients() const {
  const Lock lock(parts_->image.engine.mutex());
  const Volumes& volumes = parts_->image.engine.volumes();
  ClientList list;
  for (const VolumeId id : volumes.all()) {
    if (const std::optional<HolderInfo> holder = parts_->claims.holder(id))
      list.holders[join_export_name(volumes, {id})] = *holder;
  }
  for (const Client& client : parts_->clients.all()) {
    if (client.is_cut()) continue;
    const bool resumes =
        client.is.name.kind == ExportName::Kind::kResumable || client.is.name.kind == ExportName::Kind::kExact;
    list.connections.push_back({client.id, client.is.peer.address, client.is.name.host, client.is.export_name,
                                client.is.volume, parts_->clock.elapsed() - client.is.accepted, client.has_written,
                                resumes});
  }
  return list;
}

std::vector<ExportInfo> Disk::exports(size_t most) const {
  Engine& engine = parts_->image.engine;
  const Lock lock(engine.mutex());
  const std::vector<VolumeId> volumes = engine.volumes().all();
  std::vector<ExportInfo> list;
  const auto add_snapshots = [&](VolumeId volume) REQUIRES(engine_lock) {
    for (const Point& point : engine.points().all(volume)) {
      if (!point.name.empty() && list.size() < most)
        list.push_back({join_export_name(engine.volumes(), {volume, point.name}), point.time});
    }
  };
  for (const VolumeId volume : volumes) {
    if (list.size() < most) list.push_back({join_export_name(engine.volumes(), {volume})});
    if (volume == kMainDisk) add_snapshots(volume);
  }
  for (const VolumeId volume : std::span(volumes).subspan(1)) add_snapshots(volume);
  return list;
}

std::vector<VolumeInfo> Disk::volumes(const std::string& only) const {
  Volumes& volumes = parts_->image.engine.volumes();
  Lock lock(parts_->image.engine.mutex());
  std::vector<VolumeInfo> list;
  for (const VolumeId id : only.empty() ? volumes.all() : std::vector{volume_named(volumes, only)}) {
    if (id == kMainDisk) continue;
    if (only.empty()) volumes.count_shared(lock, id);
    if (const VolumeItem* volume = volumes.find(id)) list.push_back(describe(*parts_, *volume));
  }
  return list;
}

std::pair<std::string, std::string> Disk::split(const std::string& export_name) const {
  Engine& engine = parts_->image.engine;
  const Lock lock(engine.mutex());
  const NamedView named = split_export_name(engine, export_name);
  return {join_export_name(engine.volumes(), {named.volume}), named.point};
}

std::string Disk::join(const std::string& volume, const std::string& point) const {
  Engine& engine = parts_->image.engine;
  const Lock lock(engine.mutex());
  return join_export_name(engine.volumes(), {volume_named(engine.volumes(), volume), point});
}

std::vector<PointInfo> Disk::snapshots(const std::string& volume) const {
  Engine& engine = parts_->image.engine;
  const Lock lock(engine.mutex());
  std::vector<PointInfo> list;
  for (const Point& point : engine.points().all(volume_named(engine.volumes(), volume))) {
    if (!point.name.empty()) list.push_back(describe(point));
  }
  return list;
}

std::vector<PointInfo> Disk::points(const std::string& volume) const {
  Engine& engine = parts_->image.engine;
  Lock lock(engine.mutex());
  const VolumeId id = volume_named(engine.volumes(), volume);
  std::map<Epoch, uint64_t> exclusive = engine.points().exclusive_blocks(lock, id);
  std::vector<PointInfo> list;
  for (const Point& point : engine.points().all(id)) {
    if (!point.is_pin) list.emplace_back(describe(point)).exclusive_bytes = exclusive[point.epoch] * kBlockBytes;
  }
  return list;
}

PointInfo Disk::resolve(const std::string& name, const std::string& volume) const {
  const Lock lock(parts_->image.engine.mutex());
  return describe(parts_->image.snapshots.find(name, volume_named(parts_->image.engine.volumes(), volume)));
}

bool Disk::clock_is_behind(const std::string& volume) const {
  const Lock lock(parts_->image.engine.mutex());
  return parts_->image.snapshots.clock_is_behind(volume_named(parts_->image.engine.volumes(), volume));
}

void Disk::require_exact(const std::string& name, const std::string& volume) const {
  const Lock lock(parts_->image.engine.mutex());
  std::ignore = parts_->image.snapshots.find_exact(name, volume_named(parts_->image.engine.volumes(), volume));
}

}  // namespace logdisk

// Opening and closing a Connection, and its changes. connection_reads.cc and connection_backup.cc have the rest.
#include "disk/connection.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <exception>
#include <iterator>
#include <memory>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "disk/clients.h"
#include "disk/connection_request.h"
#include "disk/disk_parts.h"
#include "disk/export_name.h"
#include "disk/gatherer.h"
#include "disk/open_image.h"
#include "disk/reports.h"
#include "disk/scan_position.h"
#include "disk/snapshots.h"
#include "disk/volume_names.h"
#include "disk/waiting_reads.h"
#include "disk/workers.h"
#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/volumes.h"

namespace logdisk {
namespace {

void warn_if_doubtful(std::string_view name, const Point& point, WallTime now, bool clock_is_behind) {
  if (!name.starts_with('@')) return;
  const WallTime time = parse_time(name.substr(1), now);
  if (time == point.time || (time <= now && !clock_is_behind)) return;
  log(LogLevel::kWarning, fmt::format("a client asked for @{}, {}; it gets {}", format_time(time),
                                      time > now ? "which is in the future"
                                                 : "but the clock has stepped back, so later points may be missed",
                                      export_name(point)));
}

std::string identity_of(VolumeId volume, const Point& point, const Engine& engine) REQUIRES(engine_lock) {
  return fmt::format("{} {} {}{}", point.epoch.value, format_time(point.time), engine.repairs(),
                     volume == kMainDisk ? "" : fmt::format(" {}", volume.value));
}

// The epoch finds the point. The checksum tells it from a point of another image, or of another past of this one.
uint64_t exact_id(VolumeId volume, const Point& point, const Engine& engine) REQUIRES(engine_lock) {
  Block identity{};
  std::ranges::transform(identity_of(volume, point, engine), identity.data(),
                         [](char c) { return static_cast<std::byte>(c); });
  return uint64_t{point.epoch.value} << 32 |
         static_cast<uint32_t>(data_checksum(engine.image_id(), {}, identity.data()).value);
}

ExportName parse_name(std::string_view text, bool may_write) {
  ExportName name = ExportName::parse(text);
  // Where nobody can write there is nothing to claim.
  if (!may_write) name.verb = Verb::kAttach;
  return name;
}

// Returns the point that the name means, or null for the live volume. Throws if the name is refused.
const Point* look_up(DiskParts& parts, const NamedView& named, const ExportName& name, const Peer& peer, bool may_write)
    REQUIRES(engine_lock) {
  Engine& engine = parts.image.engine;
  if (name.kind == ExportName::Kind::kResumable || name.kind == ExportName::Kind::kExact) parts.require_resumable();
  if (name.kind == ExportName::Kind::kResumable) parts.claims.require_welcome(named.volume, name, peer, may_write);
  if (name.is_live()) return nullptr;
  if (name.kind == ExportName::Kind::kNamed) return &parts.image.snapshots.find(named.point, named.volume);
  const Point* point = engine.points().find({named.volume, Epoch{static_cast<uint32_t>(name.number >> 32)}});
  if (point != nullptr && exact_id(named.volume, *point, engine) == name.number) return point;
  throw Error(ENOENT,
              "the snapshot or recovery point that this client was reading is gone, or was repaired; unmount or "
              "detach it, and choose from `logdisk snapshot list --history`");
}

std::string verdict_on(DiskParts& parts, std::string_view text, bool may_write, const Peer& peer) {
  try {
    const Lock lock(parts.image.engine.mutex());
    const NamedView named = split_export_name(parts.image.engine, text);
    look_up(parts, named, parse_name(named.point, may_write), peer, may_write);
    return "accepted";
  } catch (const Error& error) {
    return "refused: " + escape_controls(error.what());
  }
}

}  // namespace

Connection::Connection(Disk& disk, std::string_view name, bool read_only, Peer peer) : parts_(*disk.parts_) {
  const bool may_write = !read_only && parts_.image.engine.writable();
  if (name.starts_with(ExportName::kWhy)) {
    verdict_ = verdict_on(parts_, name.substr(ExportName::kWhy.size()), may_write, peer);
    // The export shows the live disk, because nbdkit's luks filter crashes on one that has no header.
    const Lock lock(parts_.image.engine.mutex());
    size_ = parts_.image.engine.geometry().disk_size().bytes();
    return;
  }
  try {
    open(name, may_write, std::move(peer));
    if (const auto& list = client_->is.peer.list_waiting_reads)
      waiting_ = std::make_unique<WaitingReads>(parts_.image.engine, view_, list);
    if (!parts_.holding_filter.empty()) resumable_name_.clear();
    // An image of an earlier format version stays unchanged until a client actually writes.
    if (writable_ && parts_.image.checkpointer.format_version() == kFormatVersion) try_to_prepare();
    if (client_->is.name.kind == ExportName::Kind::kResumable) parts_.image.lineage.note_resuming_client(view_.volume);
  } catch (const std::exception&) {
    close();
    throw;
  }
}

Connection::~Connection() { close(); }

void Connection::open(std::string_view text, bool may_write, Peer peer) {
  OpenImage& image = parts_.image;
  const Volumes& volumes = image.engine.volumes();
  // One hold of the lock checks the name and counts the client, so that no rollback or rival comes between.
  Lock lock(image.engine.mutex());
  const NamedView named = split_export_name(image.engine, text);
  const VolumeId volume = named.volume;
  const ExportName name = parse_name(named.point, may_write);
  writable_ = name.is_live() && may_write;
  multi_conn_ = !named.point.starts_with('@') || name.kind == ExportName::Kind::kExact;
  const Point* point = look_up(parts_, named, name, peer, may_write);
  size_ = (point == nullptr ? volumes.size(volume) : point->disk_size).bytes();
  view_ = {volume, point == nullptr ? kLive : point->epoch};
  if (point != nullptr) {
    point_id_ = identity_of(volume, *point, image.engine);
    resumable_name_ = join_export_name(volumes, {volume, ExportName::exact(exact_id(volume, *point, image.engine))});
  }
  if (name.kind == ExportName::Kind::kNamed)
    warn_if_doubtful(named.point, *point, parts_.clock.wall(), image.snapshots.clock_is_behind(volume));
  const Duration accepted = peer.accepted.value_or(parts_.clock.elapsed());
  Client::Arrival arrival{std::move(peer),
                          accepted,
                          name,
                          view_,
                          join_export_name(volumes, {volume, point == nullptr ? "" : export_name(*point)}),
                          join_export_name(volumes, {volume}),
                          size_};
  parts_.claims.require_latest(arrival);
  client_ = &parts_.clients.add(std::move(arrival));
  if (point != nullptr) return;
  parts_.claims.enter(lock, *client_);
  // Whoever displaced this connection meanwhile may have renewed the token, which this client must not learn.
  if (client_->is_cut()) throw Error(ECONNABORTED, "a later connection has displaced this one");
  resumable_name_ =
      join_export_name(volumes, {volume, ExportName::resumable(parts_.claims.token_for(volume, may_write))});
}

void Connection::close() {
  if (client_ == nullptr) return;
  const Lock lock(parts_.image.engine.mutex());
  parts_.clients.remove(*client_);
}

std::set<std::string> Connection::other_clients() const {
  const Lock lock(parts_.image.engine.mutex());
  std::set<std::string> others;
  for (const Client& client : parts_.clients.all()) {
    if (&client != client_ && client.is.view == view_.volume && !client.is_cut()) others.insert(client.who());
  }
  if (const std::optional<HolderInfo> holder = parts_.claims.holder(view_.volume); holder && !holder->client)
    others.insert(holder->host + " (mounted, but not connected)");
  return others;
}

void Connection::write(uint64_t offset, std::span<const std::byte> data, bool durable) {
  begin_writing();
  const Request request(*this);
  prepare_to_write();
  parts_.image.engine.write(offset, data, view_.volume);
  if (durable) make_durable();
  const Duration delay = parts_.image.cleaner.delay_after_writing(divide_up(data.size(), kBlockBytes));
  if (delay > Duration{}) parts_.image.engine.hold_up_writer(delay);
}

void Connection::zero(uint64_t offset, uint64_t bytes, bool durable) {
  begin_writing();
  const Request request(*this);
  prepare_to_write();
  parts_.image.engine.zero(offset, bytes, view_.volume);
  if (durable) make_durable();
}

void Connection::flush() {
  const Request request(*this);
  if (view_.is_live()) make_durable();
}

void Connection::make_durable() {
  if (waiting_) waiting_->begin_all();
  parts_.image.flush();
}

std::vector<Extent> Connection::extents(uint64_t offset, uint64_t bytes, size_t most) {
  const Request request(*this);
  return parts_.image.engine.extents(view_, offset, bytes, most);
}

// This may wait for other connections' requests, so it must not count as a request of this one.
void Connection::begin_writing() {
  if (began_writing_) return;
  if (!writable_)
    throw Error(EROFS, "this export is read-only; connect to the default export, or to a volume's own name, to write");
  Lock lock(parts_.image.engine.mutex());
  parts_.claims.begin_writing(lock, *client_);
  began_writing_ = true;
}

void Connection::try_to_prepare() {
  try {
    const Workers::Request request(parts_.workers);
    prepare_to_write();
  } catch (const std::exception&) {
    // The client can still read. Each write tries again, and reports the error.
  }
}

void Connection::prepare_to_write() {
  if (prepared_) return;
  // This also makes the connection's claim or takeover durable.
  parts_.image.activate(view_.volume);
  // Activating once is enough, since no rollback can begin while this connection lasts.
  prepared_ = true;
}

}  // namespace logdisk

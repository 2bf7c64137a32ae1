// An open disk, as the plugin and the management commands see it. Clients read and write through a Connection.
// Any thread may call any method. Failures throw Error. A `volume` is a volume's name, or empty for the main disk.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "disk/image.h"
#include "disk/replica_reports.h"
#include "disk/reports.h"
#include "disk/settings.h"
#include "disk/volume_request.h"
#include "engine/base/progress.h"
#include "engine/base/sizes.h"
#include "engine/store/location.h"

namespace logdisk {

struct DiskParts;

class Disk {
 public:
  // Recovers the disk. It starts no thread and writes nothing, so the process may still fork.
  Disk(LockedImage image, const Settings& settings);
  // Without stop(), this leaves the store as a killed server would.
  ~Disk();

  // Starts the threads that write the log, checkpoint and clean.
  void start();
  // Refuses new requests, waits for running ones, ends the threads and makes everything durable. Safe to call twice.
  void stop();
  // Calls stop(), then releases the image's lock. For a process that will exit without destroying the disk.
  void close();
  // After stop(): where there are acknowledged writes that the store may lack, in words. Empty if there are none.
  [[nodiscard]] std::string unstored() const;
  // Whether a client's request or a command that writes is running. Never waits.
  [[nodiscard]] bool busy() const;
  // Whether a client or a command has begun to write. Until then the store is only read.
  [[nodiscard]] bool active() const;
  // Throws ENOSPC if a change would have to wait for room in a full pool.
  void require_room() const;

  [[nodiscard]] ImageSizes sizes() const;
  [[nodiscard]] Status status() const;
  // Nothing if the image has no base.
  [[nodiscard]] std::optional<Status::Base> base() const;
  // What has become of the served file.
  [[nodiscard]] StoreCondition condition() const;
  // Describes the store's segments in up to `cells` equal groups.
  [[nodiscard]] SegmentMap segment_map(uint64_t cells) const;

  // ---- Identity

  // The same in an image and its copies, for life.
  [[nodiscard]] std::string fingerprint(const std::string& volume = {}) const;
  // New each time an image is opened.
  [[nodiscard]] const std::string& opening_id() const;
  // Rises whenever a client connects to a live volume.
  [[nodiscard]] uint64_t arrivals() const;
  // For digest_of(). Clients must never learn it, or their data could pass for a log record.
  [[nodiscard]] uint64_t digest_key() const;

  // ---- Clients

  // The export that leads to the live volume for as long as no acknowledged write may have been lost. Durable on
  // return.
  [[nodiscard]] std::string resumable_name(const std::string& volume = {});
  [[nodiscard]] ClientList clients() const;
  // Cuts off the connection with this id, or with a holder's id those of that holder.
  // An attachment of the client commands
  // also loses its claim, durably, and may not connect again. Throws ENOENT.
  void evict(const std::string& id);

  // The main disk, its snapshots, the volumes and then their snapshots, up to `most` in all.
  [[nodiscard]] std::vector<ExportInfo> exports(size_t most) const;

  // ---- Named volumes

  // Oldest first. For `only` one volume, it does not take the time to complete shared_bytes.
  [[nodiscard]] std::vector<VolumeInfo> volumes(const std::string& only = {}) const;
  // The volume and the point that an export's name stands for. The point is as the methods below take it, or empty.
  [[nodiscard]] std::pair<std::string, std::string> split(const std::string& export_name) const;
  [[nodiscard]] std::string join(const std::string& volume, const std::string& point) const;
  // These are durable on return.
  void create_volume(const VolumeRequest& request);
  // Sets the size or the quota, and cuts off connections as grow() does.
  void change_volume(const VolumeRequest& request);
  // Deletes its snapshots and history too. Its clones keep their contents.
  void delete_volume(const std::string& name);

  // ---- Points. A point's name is a snapshot's name, or `@` and a time. An unknown one throws ENOENT.

  // The snapshots, oldest first, without their exclusive_bytes.
  [[nodiscard]] std::vector<PointInfo> snapshots(const std::string& volume = {}) const;
  // The snapshots and the recovery points, oldest first. It reads every past version.
  [[nodiscard]] std::vector<PointInfo> points(const std::string& volume = {}) const;
  // The point that `name` means now, without its exclusive_bytes. A time means the last point up to that time.
  [[nodiscard]] PointInfo resolve(const std::string& name, const std::string& volume = {}) const;
  // Whether points are stamped in the future, as after the clock stepped back. A time may then miss later points.
  [[nodiscard]] bool clock_is_behind(const std::string& volume = {}) const;
  // Throws unless `name` is a lasting name, and its point still exists.
  void require_exact(const std::string& name, const std::string& volume = {}) const;

  // These are durable on return. With `at`, create_snapshot() names the recovery point of that time.
  void create_snapshot(const std::string& name, const std::optional<std::string>& at, const std::string& volume = {});
  // Of the main disk and every volume, at one instant.
  void create_snapshots(const std::string& name);
  void delete_snapshot(const std::string& name, const std::string& volume = {});
  // `name` must be a lasting name. `progress` cannot cancel a rollback.
  void roll_back(const std::string& name, const Progress& progress, const std::string& volume = {});

  // ---- Upkeep, all of it while clients keep writing

  // Cuts off the client commands' connections that have the old size, so that they connect again.
  void grow(const SizeRequest& request);
  // Copies into the store whatever any view still shows of the base, which is then no longer needed.
  void flatten(const Progress& progress);
  // Puts each volume in logical order, removes garbage, and returns the space to the host.
  void compact(const Progress& progress);
  // Replaces the checksums that format version 1 left, and completes the death index.
  void upgrade(const Progress& progress);
  // Verifies every structure and block. It heals what it can from a replica.
  Findings check(const Progress& progress);

  // ---- The replica: the server's or, for a command, the last server's on this host. They throw ENOENT without one.

  [[nodiscard]] ReplicaContents list_replica() const;
  // A server reports what this finds in its status, until a later call finds nothing.
  ReplicaFindings verify_replica(const Progress& progress);
  // Returns once the replica has everything that was acknowledged before the call.
  ReplicaStatus sync_replica(const Progress& progress);

 private:
  friend class Connection;
  friend struct TestAccess;

  std::unique_ptr<DiskParts> parts_;
};

}  // namespace logdisk

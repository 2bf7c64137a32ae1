// The methods of Disk that concern its replica.
#include <fmt/core.h>

#include <cerrno>
#include <chrono>
#include <cstdint>
#include <optional>
#include <string>

#include "disk/disk.h"
#include "disk/disk_parts.h"
#include "disk/replica_damage.h"
#include "disk/replica_reports.h"
#include "disk/replica_settings.h"
#include "disk/replica_worker.h"
#include "disk/replicas.h"
#include "disk/replicator.h"
#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/store/annex.h"

namespace logdisk {
namespace {

ReplicaSettings settings_of(DiskParts& parts) {
  if (parts.replicator) return parts.replicator->settings;
  if (parts.workers.started()) throw Error(ENOENT, "the server keeps no replica; restart it with replica=");
  ReplicaSettings found =
      ReplicaSettings::of_record(parts.annex().recall(Annex::Memo::kReplica, parts.image.engine.image_id()));
  if (found.is_set()) return found;
  throw Error(ENOENT,
              "this user on this machine has not served the image with a replica; serve it with replica=, or name the "
              "replica itself to list or verify it");
}

ReplicaName replica_of(DiskParts& parts) {
  const replica::Source source = settings_of(parts).source;
  return {source.location, source.key_path.empty() ? std::nullopt : std::optional(source.key_path)};
}

// Goes on past a damaged block, as a server does.
void send_all(Replicator& replicator, Clock& clock, const Replicator::Pause& pause) {
  for (unsigned failed_reads = 0;;) {
    try {
      if (replicator.send(pause)) return;
    } catch (const Error& error) {
      if (error.code() != EIO || ++failed_reads > Replicator::kRoundsPerDamage) throw;
      if (failed_reads == 1) log(LogLevel::kWarning, fmt::format("the replica may lose a block: {}", error.what()));
      clock.sleep(std::chrono::seconds(1));
    }
  }
}

}  // namespace

ReplicaContents Disk::list_replica() const { return logdisk::list_replica(replica_of(*parts_)); }

ReplicaFindings Disk::verify_replica(const Progress& progress) {
  const ReplicaName name = replica_of(*parts_);
  const auto record = [&](const std::string& problem) {
    if (parts_->replicator) return parts_->replicator->set_damage(problem);
    remember_damage(parts_->annex(), parts_->image.engine.image_id(), name.location, problem);
  };
  try {
    ReplicaFindings findings = logdisk::verify_replica(name, progress);
    record(findings.problems.empty() ? "" : findings.problems.front());
    return findings;
  } catch (const Error& error) {
    if (error.code() == replica::kObjectError) record(std::string(error.cause()));
    throw;
  }
}

ReplicaStatus Disk::sync_replica(const Progress& progress) {
  if (parts_->workers.started() && parts_->replicator) {
    parts_->workers.replica()->sync(progress);
    return parts_->replicator->status();
  }
  Replicator replicator(parts_->image, settings_of(*parts_));
  replicator.probe();
  uint64_t done = 0;
  // How much is left is not known.
  send_all(replicator, parts_->clock, [&](uint64_t bytes) { done += bytes, progress(done, done + kGiB); });
  while (replicator.collect()) progress(done, done + kGiB);
  replicator.confirm();
  return replicator.status();
}

}  // namespace logdisk

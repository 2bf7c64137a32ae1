#include "disk/replicas.h"

#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <exception>
#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <system_error>
#include <utility>

#include "disk/restorer.h"
#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/format/point.h"
#include "engine/store/host_annex.h"
#include "engine/store/location.h"
#include "engine/store/store.h"
#include "replica/archive.h"
#include "replica/bucket.h"
#include "replica/choice.h"
#include "replica/format.h"
#include "replica/head.h"
#include "replica/holds.h"
#include "replica/names.h"
#include "replica/source.h"
#include "replica/verify.h"

namespace logdisk {
namespace {

replica::Source source_of(const ReplicaName& name) {
  return {replica::parse_location(name.location), replica::parse_key_path(name.key_path.value_or("none"))};
}

}  // namespace

bool names_replica(const std::string& text) {
  std::error_code ignored;
  return text.find("://") != std::string::npos || std::filesystem::is_directory(text, ignored);
}

ReplicaContents list_replica(const ReplicaName& name) {
  Clock clock;
  replica::Archive archive(source_of(name), clock);
  const replica::Head head = archive.require_newest_head();
  ReplicaContents contents{archive.link.source().location, archive.sealer()->preamble().encrypted != 0,
                           text_of(head.ledger.host), head.ledger.stored};
  for (const replica::Instant& instant : head.instants) contents.points.push_back(replica::as_time(instant.time));
  for (const replica::Stop* stop : replica::listed_snapshots(head))
    contents.snapshots.push_back(
        {replica::export_name_of(head, *stop), replica::as_time(stop->time), stop->size.bytes()});
  std::ranges::stable_sort(contents.snapshots, {}, &ReplicaContents::Snapshot::time);
  for (const replica::Stop& stop : head.stops_at(head.instants.empty() ? 0 : head.instants.back().time))
    contents.volumes.push_back({text_of(head.line(stop.line).name), stop.size.bytes()});
  for (const auto& [id, hold] : replica::list_holds(archive)) {
    const std::optional expires = std::clamp(replica::as_time(hold.expires), WallTime(), kLatestTime);
    contents.holds.push_back(
        {replica::object_name(replica::kHolds, id), text_of(hold.holder), hold.expires != 0 ? expires : std::nullopt});
  }
  return contents;
}

ReplicaFindings verify_replica(const ReplicaName& name, const Progress& progress) {
  Clock clock;
  replica::Archive archive(source_of(name), clock);
  replica::HeldHead held(archive, "logdisk replica verify");
  const replica::Head& head = held.head();
  replica::Verdict verdict = replica::verify(archive, head, [&](uint64_t done, uint64_t total) {
    held.renew();
    progress(done, total);
  });
  return {archive.link.source().location,         std::move(verdict.problems), head.instants.size(),
          replica::listed_snapshots(head).size(), verdict.verified_bytes,      verdict.lost_blocks};
}

Restored restore_image(const ReplicaName& name, const std::string& image, const RestoreRequest& request,
                       const Progress& progress) {
  Clock clock;
  if (std::error_code ignored; request.lazy && name.key_path && *name.key_path != "none" &&
                               (name.key_path->starts_with("/dev/fd/") || *name.key_path == "/dev/stdin" ||
                                std::filesystem::is_other(*name.key_path, ignored))) {
    throw Error(EINVAL, "a lazy image reads its key again at each start; give --key a file that lasts");
  }
  Restorer restorer(source_of(name), clock, request, "logdisk restore to " + image);
  const bool is_new_file = !is_rbd(image) && access(image.c_str(), F_OK) != 0;
  const std::unique_ptr<Store> store = create_store(image, restorer.geometry().store_bytes(), request.force);
  try {
    return restorer.run(*store, *make_host_annex(*store, image), progress);
  } catch (const std::exception&) {
    // Half an image would stand in the way of the next attempt.
    if (is_new_file) unlink(image.c_str());
    throw;
  }
}

}  // namespace logdisk

#include "recovery/repair.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/sizes.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/log/inheritance.h"
#include "engine/store/annex.h"
#include "recovery/create.h"
#include "recovery/header.h"
#include "recovery/log_device_keeper.h"
#include "recovery/log_reader.h"
#include "recovery/patient_store.h"
#include "recovery/rebuild.h"
#include "recovery/summary_scan.h"

namespace logdisk {
namespace {

// A full store grows by a thirty-second for the tables, and by this many segments for the log and the cleaner.
constexpr uint32_t kSegmentsToAdd = 32;

// Without a root the geometry is unknown, so presume as many segments as the store has room for.
Geometry presumed_geometry(Store& store, const Block& superblock) {
  Geometry geometry{1, superblock.as<Superblock>().segment_blocks};
  if (geometry.segment_blocks > 0) {
    geometry.segment_count = static_cast<uint32_t>(std::min(kMaxSegments, store.size() / geometry.segment_bytes()));
  }
  if (!geometry.valid()) throw Error(EUCLEAN, "the superblock does not fit the image; restore it from a backup");
  return geometry;
}

std::optional<Header> find_spare_root(Store& store, const Block& superblock, const std::string& name) {
  const Pba spare = presumed_geometry(store, superblock).spare_root();
  return find_root(store, superblock, {&spare, 1}, name);
}

// Returns whether the cleaner has its reserve.
bool repair_once(Store& store, const std::string& name, uint64_t cache_bytes, const Progress& progress,
                 const std::function<void(const RepairReport&)>& announce) {
  store.sync();
  RepairReport report;
  const Block superblock = read_superblock(store, name);
  std::optional<Header> header = find_root(store, superblock, kRootPlaces, name);
  // Update all copies of the root first: the new checkpoint may overwrite pages that an older root points to.
  if (header && mend_header(store, *header)) store.sync();
  if (!header) {
    // The spare root may be out of date, so it is not copied to where an ordinary opening would trust it.
    header = find_spare_root(store, superblock, name);
    report.findings.emplace_back(header ? "both checkpoint roots were lost; the spare copy was used"
                                        : "all checkpoints were lost; the map was rebuilt from the log, and any "
                                          "snapshots and history are gone, as are writes on a log device");
    report.snapshots_harmed = !header;
  }
  const bool rootless = !header;
  if (rootless) header = blank_header(superblock, presumed_geometry(store, superblock));
  const SummaryScan scan = scan_summaries(store, *header, progress);
  if (rootless) {
    header->geometry.set_disk_size(scan.disk_size);
    if (!header->geometry.valid())
      throw Error(EUCLEAN, "'{}' has neither a checkpoint nor a log; restore it from a backup", name);
  }
  const auto attempt = [&](RepairReport attempted) {
    return rebuild(store, *header, scan, cache_bytes, attempted, [&] {
      announce(attempted);
      raise_format_version(*header, [&](Pba place, Block& block) {
        store.write_block(place, block);
        store.sync();
      });
    });
  };
  try {
    return attempt(report);
  } catch (const Error& error) {
    if (error.code() != EXFULL) throw;
  }
  // Repair can bring back enough trimmed data to fill the store, and may overwrite none of it. So grow the store.
  const uint64_t segments = header->geometry.segment_count + header->geometry.segment_count / 32 + kSegmentsToAdd;
  header->geometry = plan_growth(header->geometry, {.store_bytes = segments * header->geometry.segment_bytes()});
  store.grow(header->geometry.store_bytes());
  report.findings.push_back(
      fmt::format("the store was full, and has grown to {} bytes", header->geometry.store_bytes()));
  return attempt(report);
}

void store_commits_once(Store& store, Annex& annex, const std::string& name, bool accept_loss) {
  store.sync();
  const Block superblock = read_superblock(store, name);
  std::optional<Header> header = find_root(store, superblock, kRootPlaces, name);
  const bool is_current = header.has_value();
  if (!header) header = find_spare_root(store, superblock, name);
  if (!header || header->root().lineage.log_device.claim == 0) return;
  LogDeviceKeeper log_device(annex, *header, {.accept_loss = accept_loss, .search = true}, false);
  Tail tail = read_tail(store, *header);
  // If the log may go on beyond its tail, the commits could overwrite what came after them.
  const bool is_log_end = is_current && !tail.broken && !tail.unreadable_end;
  const Inheritance commits = log_device.continue_tail(tail, *header);
  if (commits.blocks.empty()) return;
  if (!is_log_end)
    return log_device.give_up(is_current ? "the log that they continue is damaged" : "both roots are lost");
  store.write(commits.transfers(), WriteMode::kPlain);
  erase_torn_record(store, tail.end);
  store.sync();
}

// A repair that found no root could not mend the superblocks either.
void mend_repaired_header(Store& store, const std::string& name) {
  if (mend_header(store, read_header(store, name))) store.sync();
}

template <class Work>
void patiently(Store& store, Work work) {
  PatientStore patient(store);
  try {
    work(patient);
  } catch (const PatientStore::Outage& outage) {
    throw Error(EIO, "{}", outage.what());
  }
}

}  // namespace

void store_commits(Store& store, Annex& annex, const std::string& name, bool accept_loss) {
  patiently(store, [&](Store& patient) { store_commits_once(patient, annex, name, accept_loss); });
}

void repair(Store& store, const std::string& name, uint64_t cache_bytes, const Progress& progress,
            const std::function<void(const RepairReport&)>& announce) {
  patiently(store, [&](Store& patient) {
    const bool has_reserve = repair_once(patient, name, cache_bytes, progress, announce);
    mend_repaired_header(patient, name);
    if (has_reserve) return;
    // The cleaner still lacks its reserve. Now that the first result is durable, a second pass can also use the places
    // that the first had to protect.
    repair_once(patient, name, cache_bytes, progress, [&](const RepairReport& report) {
      if (!report.findings.empty()) announce(report);
    });
  });
}

}  // namespace logdisk

#include "disk/image.h"

#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <utility>

#include "disk/disk.h"
#include "disk/reports.h"
#include "disk/settings.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/sizes.h"
#include "engine/base/types.h"
#include "engine/format/commit_format.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/annex.h"
#include "engine/store/host_annex.h"
#include "engine/store/host_base.h"
#include "engine/store/host_record.h"
#include "engine/store/location.h"
#include "engine/store/store.h"
#include "recovery/create.h"
#include "recovery/header.h"
#include "recovery/patient_store.h"
#include "recovery/repair.h"

namespace logdisk {

ImageSizes create_image(const std::string& name, SizeRequest request, bool force,
                        const std::optional<std::string>& base) {
  const std::string source = base ? base_source(*base) : "";
  const BaseItem item = base ? examine_base(source, name) : BaseItem{};
  if (base && !request.disk_bytes) request = {item.size.bytes(), request.store_bytes, request.segment_bytes, true};
  if (base && request.disk_bytes < item.size.bytes()) {
    throw Error(EINVAL, "the base has {} bytes, which is more than --size; give a larger size, or none",
                item.size.bytes());
  }
  const uint64_t image_id = random_number();
  const Geometry geometry = plan_geometry(request);
  const bool new_file = !is_rbd(name) && access(name.c_str(), F_OK) != 0;
  const std::unique_ptr<Store> store = create_store(name, geometry.store_bytes(), force);
  try {
    format_store(*store, geometry, image_id, item);
  } catch (const Error&) {
    // Half an image would stand in the way of the next attempt.
    if (new_file) unlink(name.c_str());
    throw;
  }
  const std::unique_ptr<Annex> annex = make_host_annex(*store, name);
  annex->remove_memory(0);
  if (base) write_host_record(annex->store_id(), image_id, {source, item.modified_nanoseconds}, "base");
  return geometry.sizes();
}

uint64_t expected_capacity_bytes(const ImageSizes& sizes) {
  const Geometry geometry{.disk_blocks = divide_up(sizes.disk_bytes, kBlockBytes),
                          .segment_blocks = static_cast<uint32_t>(sizes.segment_bytes / kBlockBytes),
                          .segment_count = static_cast<uint32_t>(sizes.store_bytes / sizes.segment_bytes)};
  return geometry.expected_capacity_blocks() * kBlockBytes;
}

bool is_image_head(std::span<const std::byte> head) {
  static_assert(kImageHeadBytes == kHeaderBlocks * kBlockBytes);
  return std::ranges::any_of(kSuperblockPlaces, [&](Pba place) {
    return head.size() >= byte_offset(place + 1) &&
           std::memcmp(&head[byte_offset(place)], kSuperblockMagic.data(), kSuperblockMagic.size()) == 0;
  });
}

bool is_claimed_log_head(std::span<const std::byte> head) {
  DeviceHead found{};
  std::memcpy(&found, head.data(), std::min(head.size(), sizeof found));
  return found.seal.magic == kDeviceMagic && found.claim != 0;
}

LockedImage::LockedImage(const std::string& name, const OpenOptions& options)
    : store_(open_store(name, options)), name_(name), annex_(make_host_annex(*store_, name)) {}

LockedImage::LockedImage(std::unique_ptr<Store> store, std::string name, std::shared_ptr<Annex> annex)
    : store_(std::move(store)), name_(std::move(name)), annex_(annex ? std::move(annex) : std::make_shared<Annex>()) {}

LockedImage::LockedImage(LockedImage&& other) noexcept = default;
LockedImage::~LockedImage() = default;

Findings LockedImage::check(const Progress& progress, bool accept_loss) {
  Disk disk(LockedImage(std::make_unique<PatientStore>(*store_), name_, annex_),
            {.has_clients = false, .accept_loss = accept_loss});
  Findings findings = disk.check(progress);
  // Stopping saves the known damage. That must wait if a repair is to come, which relies on finding the store as it is.
  if (findings.header_problems.empty() && findings.table_problems.empty()) disk.stop();
  return findings;
}

void LockedImage::repair_header() {
  PatientStore patient(*store_);
  patient.sync();
  mend_header(patient, read_header(patient, name_));
  patient.sync();
}

void LockedImage::repair_tables(const Progress& progress, const std::function<void(const Losses&)>& announce,
                                bool accept_loss) {
  store_commits(*store_, *annex_, name_, accept_loss);
  repair(*store_, name_, Settings().cache_bytes, progress, [&](const RepairReport& report) {
    Losses losses{.findings = report.findings, .snapshots_harmed = report.snapshots_harmed};
    if (!report.unvouched.empty()) losses.unvouched[""] = report.unvouched.byte_ranges();
    for (const auto& [volume, blocks] : report.unvouched_in_volumes) losses.unvouched[volume] = blocks.byte_ranges();
    announce(losses);
  });
}

}  // namespace logdisk

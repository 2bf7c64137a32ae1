#include "engine/format/geometry.h"

#include <algorithm>
#include <bit>
#include <cerrno>
#include <cstdint>
#include <string_view>

#include "engine/base/error.h"
#include "engine/base/sizes.h"
#include "engine/base/types.h"

namespace logdisk {
namespace {

constexpr uint64_t kExtraSegments = 32;
// The default segment size grows to keep the count of segments near this, since each costs memory.
constexpr uint64_t kPreferredMaxSegments = uint64_t{1} << 19;
// The log's present and next two segments, and one for each of the cleaner's streams.
constexpr uint64_t kOpenSegments = 3 + kStreams;

uint64_t default_store_bytes(uint64_t disk_blocks, uint64_t segment_bytes) {
  return disk_blocks * kBlockBytes / 4 * 5 + kExtraSegments * segment_bytes;
}

// `alternative` is the remedy if the largest store is not enough.
void set_store_size(Geometry& geometry, uint64_t store_bytes, std::string_view alternative) {
  const uint64_t count = store_bytes / geometry.segment_bytes();
  if (count > kMaxSegments) {
    throw Error(EINVAL, "a store with {0} KiB segments is limited to {1} GiB; give --store-size {1}G{2}",
                geometry.segment_bytes() / kKiB, geometry.sizes().largest_store_bytes() / kGiB,
                geometry.segment_bytes() < kMaxSegmentBytes ? alternative : "");
  }
  if (count < kExtraSegments) {
    throw Error(EINVAL, "a store of {} bytes is too small; give a --store-size of at least {}K", store_bytes,
                kExtraSegments * geometry.segment_bytes() / kKiB);
  }
  geometry.segment_count = static_cast<uint32_t>(count);
}

}  // namespace

uint64_t Geometry::capacity_blocks(uint64_t table_segments) const {
  const uint64_t overhead =
      first_segment().value + table_segments + kOpenSegments + kReserveSegments + long_write_segments();
  return excess(segment_count, overhead) * usable_blocks();
}

uint64_t Geometry::long_write_segments() const {
  return segments_for(std::min(longest_write_blocks() + 1, disk_blocks));
}

bool Geometry::holds(uint64_t blocks, uint64_t table_segments) const {
  const uint64_t data_segments = divide_up(blocks, usable_blocks());
  return first_segment().value + table_segments + kOpenSegments + kReserveSegments + data_segments <= segment_count;
}

uint64_t Geometry::expected_capacity_blocks() const {
  const uint64_t store_blocks = store_bytes() / kBlockBytes;
  const uint64_t pages = std::min(disk_blocks, store_blocks) / kPerPage<Mapping> + store_blocks / kPerPage<Owner>;
  return capacity_blocks(pages / pairs_per_segment() + 1);
}

bool Geometry::valid() const {
  return std::has_single_bit(segment_blocks) && segment_blocks >= kMinSegmentBlocks &&
         segment_bytes() <= kMaxSegmentBytes && segment_count >= kExtraSegments && segment_count <= kMaxSegments &&
         disk_blocks > 0 && disk_blocks <= kMaxDiskBytes / kBlockBytes;
}

DiskSize plan_disk_size(const SizeRequest& request, DiskSize present) {
  const uint64_t bytes = request.disk_bytes.value_or(0);
  if (bytes == 0 || bytes > kMaxDiskBytes) {
    throw Error(EINVAL, "a disk of {} bytes is out of range; give a size from 4K to {}T", bytes, kMaxDiskBytes / kTiB);
  }
  const DiskSize size = DiskSize::of(request.exact ? bytes : divide_up(bytes, kBlockBytes) * kBlockBytes);
  if (size.bytes() < present.bytes()) {
    throw Error(EINVAL,
                "the disk has {} bytes and cannot shrink, since that would cut off a client's data; "
                "copy it to a smaller image or volume instead",
                present.bytes());
  }
  return size;
}

Geometry plan_geometry(const SizeRequest& request) {
  Geometry geometry;
  geometry.set_disk_size(plan_disk_size(request));
  const uint64_t rough_store_bytes = request.store_bytes.value_or(default_store_bytes(geometry.disk_blocks, 0));
  const uint64_t segment_bytes = request.segment_bytes.value_or(
      std::clamp(std::bit_ceil(rough_store_bytes / kPreferredMaxSegments), kMiB, kMaxSegmentBytes));
  if (!std::has_single_bit(segment_bytes) || segment_bytes < kMinSegmentBytes || segment_bytes > kMaxSegmentBytes) {
    throw Error(EINVAL, "a segment of {} bytes is not allowed; give a power of two from {}K to {}M", segment_bytes,
                kMinSegmentBytes / kKiB, kMaxSegmentBytes / kMiB);
  }
  geometry.segment_blocks = static_cast<uint32_t>(segment_bytes / kBlockBytes);
  set_store_size(geometry, request.store_bytes.value_or(default_store_bytes(geometry.disk_blocks, segment_bytes)),
                 ", or larger segments with --segment-size");
  return geometry;
}

Geometry plan_growth(const Geometry& present, const SizeRequest& request) {
  Geometry grown = present;
  if (request.disk_bytes) grown.set_disk_size(plan_disk_size(request, present.disk_size()));
  if (request.store_bytes && *request.store_bytes < present.store_bytes()) {
    throw Error(EINVAL,
                "the store has {} bytes and cannot shrink, since data lies all over it; "
                "`logdisk compact` returns unused space to the host",
                present.store_bytes());
  }
  constexpr std::string_view kAlternative = ", or copy the disk to a new image, which gets larger segments";
  if (request.store_bytes) {
    set_store_size(grown, *request.store_bytes, kAlternative);
  } else if (grown.disk_blocks > present.disk_blocks) {
    set_store_size(grown,
                   std::max(present.store_bytes(), default_store_bytes(grown.disk_blocks, grown.segment_bytes())),
                   kAlternative);
  }
  return grown;
}

}  // namespace logdisk

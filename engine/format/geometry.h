// The sizes of a disk and its store, their limits, and the arithmetic that follows from them.
#pragma once

#include <bit>
#include <cstdint>

#include "engine/base/sizes.h"
#include "engine/base/types.h"
#include "engine/format/format.h"

namespace logdisk {

inline constexpr uint64_t kMaxDiskBytes = kMostDiskBlocks * kBlockBytes;
inline constexpr uint64_t kMinSegmentBytes = 256 * kKiB;
inline constexpr uint64_t kMaxSegmentBytes = 64 * kMiB;
// The format allows smaller segments than users may choose, for simulations.
inline constexpr uint32_t kMinSegmentBlocks = 16;

// Free segments that clients' writes leave to the cleaner.
inline constexpr uint64_t kReserveSegments = 4;

struct Geometry {
  uint64_t disk_blocks = 0;
  uint32_t segment_blocks = 0;  // A power of two.
  uint32_t segment_count = 0;   // Includes the segments that the header takes.
  uint32_t cut_bytes = 0;       // See DiskSize.

  // In whole blocks, as the engine sees the disk. Clients see disk_size().
  [[nodiscard]] uint64_t disk_bytes() const { return disk_blocks * kBlockBytes; }
  [[nodiscard]] DiskSize disk_size() const { return DiskSize::of(disk_bytes() - cut_bytes); }
  void set_disk_size(DiskSize size) {
    disk_blocks = size.blocks;
    cut_bytes = size.cut_bytes;
  }
  [[nodiscard]] uint64_t segment_bytes() const { return segment_blocks * kBlockBytes; }
  [[nodiscard]] uint64_t store_bytes() const { return segment_count * segment_bytes(); }
  [[nodiscard]] ImageSizes sizes() const { return {disk_size().bytes(), store_bytes(), segment_bytes()}; }

  [[nodiscard]] SegmentId first_segment() const { return SegmentId{} + divide_up(kHeaderBlocks, segment_blocks); }
  [[nodiscard]] SegmentId segment_of(Pba place) const { return SegmentId{} + (place.value >> shift()); }
  [[nodiscard]] Pba start_of(SegmentId segment) const { return {uint64_t{segment.value} << shift()}; }
  [[nodiscard]] uint64_t blocks_left(Pba place) const { return start_of(segment_of(place) + 1) - place; }
  [[nodiscard]] bool contains(SegmentId segment) const {
    return segment >= first_segment() && segment.value < segment_count;
  }
  [[nodiscard]] bool contains(Pba place) const {
    return place >= start_of(first_segment()) && place < start_of({segment_count});
  }

  // A table page alternates between two places, half a segment apart.
  [[nodiscard]] uint32_t pairs_per_segment() const { return segment_blocks / 2; }
  [[nodiscard]] uint64_t store_pairs() const { return uint64_t{segment_count} * pairs_per_segment(); }
  [[nodiscard]] Pba twin_of(Pba place) const { return {place.value ^ pairs_per_segment()}; }
  // The first pair of places after the header holds a third copy of the root, for repair.
  [[nodiscard]] Pba spare_root() const { return start_of(first_segment()); }

  // The longest write for which a full store keeps room. It is shorter for a simulation's tiny store, which could not
  // keep 4 MiB free and still be nearly full.
  [[nodiscard]] uint64_t longest_write_blocks() const {
    return segment_bytes() < kMinSegmentBytes ? 2 * uint64_t{segment_blocks} : kAtomicBytes / kBlockBytes;
  }
  // The most live blocks a segment may have if cleaning it is to free more than it consumes.
  [[nodiscard]] uint64_t usable_blocks() const { return segment_blocks - 2 * divide_up(segment_blocks, 128) - 1; }
  // The most new segments that a request with `blocks` data blocks can need.
  [[nodiscard]] uint64_t segments_for(uint64_t blocks) const { return blocks / usable_blocks() + 1; }
  // The blocks that can be kept while the tables take `table_segments`.
  [[nodiscard]] uint64_t capacity_blocks(uint64_t table_segments) const;
  // The segments that the capacity leaves free for the longest write, whose old blocks stay until it is all logged.
  [[nodiscard]] uint64_t long_write_segments() const;
  // Whether `blocks` fit without using the cleaner's reserve. They may use the long_write_segments().
  [[nodiscard]] bool holds(uint64_t blocks, uint64_t table_segments) const;

  // What capacity_blocks() will be once the map and the owners table have all their pages.
  [[nodiscard]] uint64_t expected_capacity_blocks() const;

  // Whether the numbers are within the format's limits.
  [[nodiscard]] bool valid() const;

 private:
  [[nodiscard]] int shift() const { return std::countr_zero(segment_blocks); }
};

// The size that a request means for a disk or a volume that has `present`. Throws EINVAL, also if it would shrink.
DiskSize plan_disk_size(const SizeRequest& request, DiskSize present = {});

// Both round the disk up to whole blocks, unless the request is exact, and the store down to whole segments. They throw
// EINVAL with a remedy.
Geometry plan_geometry(const SizeRequest& request);
Geometry plan_growth(const Geometry& present, const SizeRequest& request);

}  // namespace logdisk

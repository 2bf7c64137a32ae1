// The units and identifiers that every layer shares.
#pragma once

#include <compare>
#include <cstddef>
#include <cstdint>
#include <limits>

namespace logdisk {

inline constexpr uint64_t kKiB = 1024;
inline constexpr uint64_t kMiB = 1024 * kKiB;
inline constexpr uint64_t kGiB = 1024 * kMiB;
inline constexpr uint64_t kTiB = 1024 * kGiB;
inline constexpr uint64_t kBlockBytes = 4 * kKiB;

// A number that the compiler will not mix with numbers of another tag.
template <class Tag, class Rep>
struct Id {
  Rep value = 0;

  friend constexpr auto operator<=>(Id, Id) = default;  // NOLINT(modernize-use-nullptr): misreads <=>
  constexpr explicit operator bool() const { return value != 0; }
  constexpr Id operator+(uint64_t distance) const { return {static_cast<Rep>(value + distance)}; }
  constexpr Id operator-(uint64_t distance) const { return {static_cast<Rep>(value - distance)}; }
  constexpr Rep operator-(Id other) const { return value - other.value; }
  constexpr Id& operator++() { return *this = *this + 1; }
};

using Lba = Id<struct LbaTag, uint64_t>;            // A block that clients see. See lba_in().
using Pba = Id<struct PbaTag, uint64_t>;            // A block of the store. Zero means none.
using SegmentId = Id<struct SegmentTag, uint32_t>;  // Zero means none: the header lies there.
using Sequence = Id<struct SequenceTag, uint64_t>;  // A log record's number, from one.
using Epoch = Id<struct EpochTag, uint32_t>;        // The time between two points, from one.
using VolumeId = Id<struct VolumeTag, uint32_t>;    // Zero is the main disk. Never used twice.
using Checksum = Id<struct ChecksumTag, uint64_t>;  // Evidence of damage. Never proof that two blocks are the same.

// A logical time: how many block changes RecentChanges had counted.
using Moment = Id<struct MomentTag, uint64_t>;

struct ByteRange {
  uint64_t offset;
  uint64_t bytes;
  friend bool operator==(const ByteRange&, const ByteRange&) = default;
};

// A range of the disk that either has data or reads as zeroes.
struct Extent {
  uint64_t offset;
  uint64_t bytes;
  bool has_data;
  friend bool operator==(const Extent&, const Extent&) = default;
};

// In place of a point's epoch: the present.
inline constexpr Epoch kLive{std::numeric_limits<uint32_t>::max()};

inline constexpr VolumeId kMainDisk{};

// A volume as it is now, or as it was at one of its points. An epoch alone means the main disk's.
struct View {
  constexpr View(Epoch at = kLive) : epoch(at) {}
  constexpr View(VolumeId of, Epoch at = kLive) : volume(of), epoch(at) {}

  [[nodiscard]] constexpr bool is_live() const { return epoch == kLive; }
  friend constexpr auto operator<=>(View, View) = default;  // NOLINT(modernize-use-nullptr): misreads <=>

  VolumeId volume;
  Epoch epoch;
};

// In the log and the tables, an LBA has its volume's id above the block's number. So the main disk's are plain numbers.
inline constexpr unsigned kBlockNumberBits = 35;
inline constexpr uint64_t kMostDiskBlocks = uint64_t{1} << kBlockNumberBits;
inline constexpr VolumeId kEveryVolume{UINT64_MAX >> kBlockNumberBits};

constexpr Lba lba_in(VolumeId volume, Lba block = {}) { return block + (uint64_t{volume.value} << kBlockNumberBits); }
constexpr VolumeId volume_of(Lba lba) { return {static_cast<uint32_t>(lba.value >> kBlockNumberBits)}; }
constexpr Lba block_of(Lba lba) { return {lba.value % kMostDiskBlocks}; }

constexpr uint64_t byte_offset(Lba block) { return block.value * kBlockBytes; }
constexpr uint64_t byte_offset(Pba block) { return block.value * kBlockBytes; }
constexpr uint64_t divide_up(uint64_t value, uint64_t unit) { return (value + unit - 1) / unit; }
constexpr uint64_t excess(uint64_t value, uint64_t limit) { return value > limit ? value - limit : 0; }

// A quotient that is zero when there is nothing to divide by.
constexpr double ratio(uint64_t part, uint64_t whole) {
  return whole == 0 ? 0.0 : static_cast<double>(part) / static_cast<double>(whole);
}

}  // namespace logdisk

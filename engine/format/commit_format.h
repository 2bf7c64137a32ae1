// Every structure on a log device. docs/format.md describes the same bytes in prose.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <span>

#include "engine/base/types.h"
#include "engine/format/format.h"

namespace logdisk {

inline constexpr Magic kDeviceMagic{'L', 'D', '-', 'F', 'A', 'S', 'T', '\n'};
inline constexpr Magic kPieceMagic{'L', 'D', '-', 'P', 'A', 'R', 'T', '\n'};

// The device's first block. Only its first sector counts, so a torn write leaves either the old head or the new.
struct DeviceHead {
  static constexpr size_t kSectorBytes = 512;

  Seal seal;            // With the id of the image that claimed the device.
  uint64_t claim;       // Zero if the device is free.
  uint64_t store;       // Annex::store_id(), which tells that image from its copies.
  uint64_t checkpoint;  // The number of the root with which that image was opened.
  // Commits go to two zones of equal length, one after the other.
  uint64_t first_block;
  uint64_t zone_blocks;
  std::array<char, 256> image;  // For people to read. Padded with zeroes.

  [[nodiscard]] uint64_t zone_start(size_t zone) const { return first_block + zone * zone_blocks; }
  // What pieces are sealed with in place of the image's id, so that those of an earlier claim do not count.
  [[nodiscard]] uint64_t key() const { return seal.image_id ^ claim; }
};

// Consecutive entries of one log record, followed by the data of the kWrite entries among them. A commit is one write
// of one or more pieces.
struct Piece {
  Seal seal;
  LogPosition position;  // Of the record.
  Sequence stored;       // Every record up to this one was durable in the store when the commit began.
  Run run;
  LogMark committed;  // Where the previous commit ended. It was durable when this one began.
  uint16_t first_entry;
  uint16_t entry_count;
  uint16_t data_blocks;
  uint16_t entries_before;  // Of the previous record, if `first_entry` is zero.
  std::array<Entry, kSummaryEntries> entries;

  [[nodiscard]] std::span<const Entry> used_entries() const { return {entries.data(), entry_count}; }
  [[nodiscard]] LogMark start() const { return LogMark::of(position.sequence, first_entry); }
  [[nodiscard]] LogMark end() const { return LogMark::of(position.sequence, first_entry + entry_count); }
};

// No commit goes further beyond Piece::stored than this many records, which bounds recovery's time and memory.
inline constexpr uint64_t kMostCommittedRecords = 256;

static_assert(kLaidOut<DeviceHead, 320> && kLaidOut<Piece, kBlockBytes>);

}  // namespace logdisk

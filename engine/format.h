// Every structure on the store. docs/format.md describes the same bytes in prose.
#pragma once

#include <bit>

#include "engine/block.h"

namespace logdisk {

static_assert(std::endian::native == std::endian::little, "the format is little-endian, and is used in place");

inline constexpr uint32_t kFormatVersion = 1;

// The header. Its two halves lie far apart, so that one bad stretch of the medium cannot take both.
inline constexpr uint64_t kHeaderBlocks = 64;
inline constexpr std::array<Pba, 2> kSuperblockPlaces{{{0}, {32}}};
inline constexpr std::array<Pba, 2> kRootPlaces{{{16}, {48}}};

using Magic = std::array<char, 8>;
inline constexpr Magic kSuperblockMagic{'L', 'O', 'G', 'D', 'I', 'S', 'K', '\n'};
inline constexpr Magic kRootMagic{'L', 'D', '-', 'R', 'O', 'O', 'T', '\n'};
inline constexpr Magic kRecordMagic{'L', 'D', '-', 'L', 'O', 'G', ' ', '\n'};
inline constexpr Magic kLabelMagic{'L', 'D', '-', 'C', 'O', 'P', 'Y', '\n'};

// The start of every block that vouches for itself.
struct Seal {
  Magic magic;
  uint32_t checksum;  // Of the rest of the block, the image's id included.
  uint32_t version;
  uint64_t image_id;  // Random and never shown to clients, so their data cannot pass for ours.
};

// Fills in the block's Seal and returns its checksum.
uint32_t seal(Block& block, const Magic& magic, uint64_t image_id);
bool is_sealed(const Block& block, const Magic& magic, uint64_t image_id);

// Written once, when the image is created.
struct Superblock {
  Seal seal;
  uint64_t compatible_features;
  uint64_t incompatible_features;
  uint32_t block_bytes;
  uint32_t segment_blocks;
};

// ---- The log

enum class EntryKind : uint8_t {
  kWrite = 1,  // `lba` now lies at block `operand`, with checksum `word`.
  kZero,       // `operand` blocks from `lba` are unmapped.
  kMove,       // The version of `lba` that ends at epoch `word` was copied to block `operand`.
  kCursor,     // The cleaner's stream `word` continues at block `operand`.
  kPoint,      // Epoch `word` ends in a point, at time `operand`, on a disk of `lba` blocks.
  kName,       // The next 16 bytes of point `word`'s name, in `lba` and `operand`.
  kForget,     // Point `word` is deleted.
  kPrune,      // Of `operand` blocks from `lba`, versions that no point shows are dropped.
  kPruned,     // No such version is left.
  kRollback,   // A rollback to point `word` begins or, with zero, ends.
  kRestore,    // `operand` blocks from `lba` are as at the point being rolled back to.
};

// The entries from one marked first to one marked last take effect together or not at all.
inline constexpr uint8_t kFirstOfRequest = 1;
inline constexpr uint8_t kLastOfRequest = 2;

struct Entry {
  EntryKind kind;
  uint8_t flags;
  uint16_t reserved;
  uint32_t word;
  Lba lba;
  uint64_t operand;
};

// Where a record goes, and what it must say of itself to count as the next one.
struct LogPosition {
  Pba place;
  Sequence sequence;
  uint32_t link;  // The checksum of the record before.
  // The segments that the log moves to. Knowing two lets recovery look past one that is wholly lost.
  SegmentId next;
  SegmentId after_next;
  uint32_t reserved;
};

// One opening of the image. It gives a record that is written again after a crash another checksum,
// so that what followed the first attempt can never follow the second.
struct Run {
  uint32_t number;
  uint32_t nonce;
};

inline constexpr size_t kSummaryEntries = 167;
inline constexpr size_t kRecordDataBlocks = 127;

// Heads a log record, or as a label, a run of the cleaner's copies. Only repair reads labels.
struct Summary {
  Seal seal;
  LogPosition position;
  Sequence durable;  // Every record up to this one was durable when this summary was made.
  Run run;
  uint32_t inline_blocks;  // The data blocks that follow the summary.
  uint32_t entry_count;
  uint64_t disk_blocks;  // For repair.
  std::array<Entry, kSummaryEntries> entries;

  [[nodiscard]] std::span<const Entry> used_entries() const { return {entries.data(), entry_count}; }
};

// ---- The tables, which are ranges of pages in one tree

using PageId = Id<struct PageTag, uint32_t>;

enum class Table : uint32_t { kMap, kOwners, kSegments, kPoints, kVersions };
inline constexpr uint64_t kTablePages = uint64_t{1} << 28;
constexpr PageId page_of(Table table, uint64_t index) {
  return {static_cast<uint32_t>(static_cast<uint32_t>(table) * kTablePages + index)};
}

// A page that is an array of one kind of item.
template <class Item>
inline constexpr uint64_t kPerPage = kBlockBytes / sizeof(Item);
template <class Item>
using PageOf = std::array<Item, kPerPage<Item>>;

struct PagePointer {
  Pba place;  // Zero for a page that was never written, which reads as zeroes.
  uint32_t checksum;
  uint32_t reserved;
  friend bool operator==(const PagePointer&, const PagePointer&) = default;
};

// Where repair puts a block whose data is gone. Reading it fails.
inline constexpr Pba kLostPlace{1};
inline constexpr uint64_t kPlaceMask = (uint64_t{1} << 63) - 1;

// Table::kMap, by logical block.
struct Mapping {
  uint64_t block : 63;
  uint64_t shared : 1;  // A rollback put it here, so past versions may use the same block.
  uint32_t checksum;
  Epoch birth;

  [[nodiscard]] Pba place() const { return {block}; }
  [[nodiscard]] bool same_block(const Mapping& other) const {
    return block == other.block && checksum == other.checksum;
  }
};

// Table::kOwners, by physical block: what was last put there. The map says whether it is still needed.
struct Owner {
  uint64_t lba_plus_one;
};

// Table::kSegments, by segment.
struct SegmentItem {
  enum class Kind : uint8_t { kBare, kData, kTables };
  uint32_t used_blocks;
  Kind kind;
  uint8_t generation;
  uint16_t reserved;
  uint64_t stamp;
};

inline constexpr size_t kMaxNameBytes = 64;

// Table::kPoints, oldest first.
struct PointItem {
  Epoch epoch;
  uint32_t reserved;
  int64_t unix_milliseconds;
  uint64_t disk_blocks;
  std::array<char, kMaxNameBytes> name;  // Padded with zeroes. Empty for an automatic point.
};

// Table::kVersions, a B+ tree in the order of (lba, death). A point sees it if birth <= epoch < death.
struct Version {
  Lba lba;
  Pba place;  // In an inner node: the child's page index.
  Epoch birth;
  Epoch death;
  uint32_t checksum;
  uint32_t reserved;
};

struct VersionNode {
  uint32_t count;
  uint32_t level;      // Zero for a leaf.
  uint32_t next_free;  // In a free page: the next one.
  std::array<uint32_t, 5> reserved;
  std::array<Version, 127> items;
};

struct VersionTreeHead {
  uint32_t root;  // Page indexes start at one. Zero means none.
  uint32_t last_page;
  uint32_t first_free;
  uint32_t reserved;
};

// ---- The checkpoint root

// The cleaner's streams: blocks that survived once, those that survived again, and ranges put in order.
inline constexpr size_t kStreams = 3;

// What replaying the log changes outside the tables.
struct Totals {
  uint64_t live_blocks;
  uint64_t clock;  // Blocks that clients ever wrote. Ages are measured in it.
  Epoch epoch;
  Epoch restoring;    // The target of an unfinished rollback, or zero.
  uint32_t unpruned;  // Nonzero if a point was deleted since the last full pruning.
  uint32_t changed;   // Nonzero if the disk changed since the last point.
  std::array<Pba, kStreams> cursors;
};

struct Root {
  Seal seal;
  uint64_t number;
  uint64_t disk_blocks;
  uint32_t segment_count;
  uint32_t touched_segments;  // The length of Table::kSegments. Later segments were never used.
  LogPosition log;
  PagePointer tree;
  Pba next_pair;  // Where the next new page gets its two places, or zero for a new segment.
  uint32_t point_count;
  uint32_t run_number;
  VersionTreeHead versions;
  Totals totals;
};

template <class Layout, size_t kBytes>
inline constexpr bool kLaidOut = sizeof(Layout) == kBytes&& std::has_unique_object_representations_v<Layout>;
static_assert(kLaidOut<Seal, 24> && kLaidOut<Superblock, 48> && kLaidOut<Entry, 24> && kLaidOut<LogPosition, 32>);
static_assert(kLaidOut<Summary, kBlockBytes> && kLaidOut<PagePointer, 16> && kLaidOut<Mapping, 16>);
static_assert(kLaidOut<SegmentItem, 16> && kLaidOut<PointItem, 88> && kLaidOut<Version, 32>);
static_assert(kLaidOut<VersionNode, kBlockBytes> && kLaidOut<Totals, 56> && kLaidOut<Root, 184>);

}  // namespace logdisk

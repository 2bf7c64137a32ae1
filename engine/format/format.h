// The structures on the store; volume_format.h has those of named volumes. docs/format.md describes the same bytes.
#pragma once

#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <span>
#include <type_traits>

#include "engine/base/types.h"

namespace logdisk {

static_assert(std::endian::native == std::endian::little, "the format is little-endian, and is used in place");

// logdisk writes kFormatVersion. An image that began in format version 1 keeps structures of both formats side by side:
// every field that format version 2 added was zero before.
inline constexpr uint32_t kFormatVersion = 2;
inline constexpr uint32_t kFirstFormatVersion = 1;

// The header has two copies of the superblock and the root, far apart, so that one bad region cannot destroy both.
inline constexpr uint64_t kHeaderBlocks = 64;
inline constexpr std::array<Pba, 2> kSuperblockPlaces{{{0}, {32}}};
inline constexpr std::array<Pba, 2> kRootPlaces{{{16}, {48}}};

using Magic = std::array<char, 8>;
inline constexpr Magic kSuperblockMagic{'L', 'O', 'G', 'D', 'I', 'S', 'K', '\n'};
inline constexpr Magic kRootMagic{'L', 'D', '-', 'R', 'O', 'O', 'T', '\n'};
inline constexpr Magic kRecordMagic{'L', 'D', '-', 'L', 'O', 'G', ' ', '\n'};
inline constexpr Magic kLabelMagic{'L', 'D', '-', 'C', 'O', 'P', 'Y', '\n'};

// The start of every block that carries its own checksum: superblocks, roots, summaries and labels.
struct Seal {
  Magic magic;
  uint32_t checksum_low;
  uint32_t version : 8;
  uint32_t checksum_high : 24;
  uint64_t image_id;  // Random and never shown to clients, so their data cannot pass for ours.
};

// A place takes the low bits of a 64-bit field. If a checksum goes with it, the checksum's upper 24 bits come next.
inline constexpr unsigned kPlaceBits = 39;
inline constexpr uint64_t kPlaceMask = (uint64_t{1} << kPlaceBits) - 1;
inline constexpr uint64_t kChecksumHighMask = (uint64_t{1} << 24) - 1;
constexpr Checksum joined_checksum(uint32_t low, uint64_t high) { return {(high & kChecksumHighMask) << 32 | low}; }

// The size of a disk, which need not be a whole number of blocks. The rest of its last block is always zero.
struct DiskSize {
  static constexpr uint64_t kBlocksMask = (uint64_t{1} << 52) - 1;

  uint64_t blocks : 52;
  uint64_t cut_bytes : 12;  // How much of the last block is not part of the disk.

  static DiskSize of(uint64_t bytes) { return {divide_up(bytes, kBlockBytes) & kBlocksMask, -bytes % kBlockBytes}; }
  [[nodiscard]] uint64_t bytes() const { return uint64_t{blocks} * kBlockBytes - cut_bytes; }
};

// Written when the image is created, and when its format version rises.
struct Superblock {
  Seal seal;
  uint64_t compatible_features;
  uint64_t incompatible_features;
  uint32_t block_bytes;
  uint32_t segment_blocks;
};

// ---- The log

// An entry that is about a whole volume names it by its first LBA.
enum class EntryKind : uint8_t {
  kWrite = 1,    // `lba` now lies at place(), with checksum().
  kZero,         // `operand` blocks from `lba` are unmapped.
  kMove,         // The version of `lba` that ends at epoch `word` was copied to block `operand`.
  kCursor,       // The cleaner's stream `word` continues at block `operand`.
  kPoint,        // The main disk's epoch `word` ends in a point, at time `operand`. Its DiskSize is `lba`.
  kName,         // The next 16 bytes of the name of the main disk's point `word`, in `lba` and `operand`.
  kForget,       // The volume's point `word` is deleted.
  kPrune,        // Of `operand` blocks from `lba`, versions that no point or fork shows are dropped.
  kPruned,       // The volume's pruning is complete: some point or fork shows every past version.
  kRollback,     // A rollback of the volume to point `word` begins or, with zero, ends.
  kRestore,      // `operand` blocks from `lba` are as at the point being rolled back to.
  kRehash,       // The block of `lba` at place() has checksum() in place of its CRC.
  kUnindex,      // The Deaths item of `lba`, birth `operand` and death `word` is dropped.
  kVolume,       // The volume is made: empty or, if `word` is not zero, a clone of volume `operand` at that epoch.
  kDescribe,     // The 8-byte word number `word` of the volume's VolumeProfile is `operand`.
  kVolumePoint,  // The epoch of a named volume, or of kEveryVolume, ends in a point at time `operand`.
  kVolumeName,   // `operand` is the next 8 bytes of the name of its point `word`, or of kEveryVolume's newest.
  kDelete,       // The volume and its points are deleted. It stays as a remnant.
  kRelease,      // For each bit of `operand`, the version of that block after `lba` that dies at `word` is dropped.
  kHandDown,     // `operand` blocks from `lba` pass from a remnant to its only clone.
  kRemove,       // The empty remnant is gone. Its clone, if any, takes its place.
  kFlattened,    // The base is no longer needed for the blocks before `lba`.
  kCut,          // The volume's epoch ends. If `word` is not zero, it ends in a pin, at time `operand`.
  kMarks,        // The ReplicaMarks are `lba`, `operand` and `word`.
};

// The entries from one marked first to one marked last take effect together or not at all.
inline constexpr uint8_t kFirstOfRequest = 1;
inline constexpr uint8_t kLastOfRequest = 2;
// The past versions that this entry makes stay out of the death index. Implied in every entry of format version 1.
inline constexpr uint8_t kUnindexed = 4;
// A write of the base's own data. It does not change any view, but stands in wherever the block showed the base.
inline constexpr uint8_t kFromBase = 8;

struct Entry {
  EntryKind kind;
  uint8_t flags;
  uint16_t reserved;
  uint32_t word;
  Lba lba;
  uint64_t operand;

  // For kWrite and kRehash.
  static Entry of_block(EntryKind kind, Lba lba, Pba place, Checksum checksum) {
    return {kind, 0, 0, static_cast<uint32_t>(checksum.value), lba, checksum.value >> 32 << kPlaceBits | place.value};
  }
  [[nodiscard]] Checksum checksum() const { return joined_checksum(word, operand >> kPlaceBits); }
  // For kWrite, kRehash and kMove.
  [[nodiscard]] Pba place() const { return {operand & kPlaceMask}; }
  void set_place(Pba place) { operand = (operand & ~kPlaceMask) | place.value; }
};

// One opening of the image. A run never reuses a sequence number, so run and sequence number identify a record.
struct Run {
  uint32_t number;
  uint32_t nonce;
  friend bool operator==(Run, Run) = default;
};

// Where a record goes, and the fields that its summary must match for recovery to accept it as the next record.
struct LogPosition {
  Pba place;
  Sequence sequence;
  uint32_t link_nonce;
  // The log's next two segments. Knowing two lets recovery look past one that is wholly lost.
  SegmentId next;
  SegmentId after_next;
  uint32_t link_number;

  // The run that wrote the previous record. If a later run writes that record anew after a crash, the stale records
  // that followed the first attempt name the wrong run, and are rejected.
  [[nodiscard]] Run link() const { return {link_number, link_nonce}; }
};

// A position between two entries of the log.
struct LogMark {
  uint64_t packed;

  static LogMark of(Sequence record, uint32_t entries) { return {record.value << 8 | entries}; }
  [[nodiscard]] Sequence record() const { return {packed >> 8}; }
  [[nodiscard]] uint32_t entries() const { return packed & 0xff; }  // Of that record.
  friend auto operator<=>(LogMark, LogMark) = default;              // NOLINT(modernize-use-nullptr): misreads <=>
};

inline constexpr size_t kSummaryEntries = 167;
inline constexpr size_t kRecordDataBlocks = 127;

// The first block of a log record. With kLabelMagic it is a label, which lists blocks that the cleaner copied.
// Only repair reads labels.
struct Summary {
  Seal seal;
  LogPosition position;
  Sequence durable;  // Every record up to this one was durable when this summary was made.
  Run run;
  uint32_t inline_blocks;  // The data blocks that follow the summary.
  uint32_t entry_count;
  DiskSize disk_size;  // For repair.
  std::array<Entry, kSummaryEntries> entries;

  [[nodiscard]] std::span<const Entry> used_entries() const { return {entries.data(), entry_count}; }
  // Where an appended block would go.
  [[nodiscard]] Pba end() const { return position.place + 1 + inline_blocks; }
  void add(const Entry& entry) {
    entries[entry_count++] = entry;
    if (entry.kind == EntryKind::kWrite && entry.place() == end()) ++inline_blocks;
  }
  // The link() that the next record must have. Format version 1 linked records by checksum.
  [[nodiscard]] Run link_to_it() const { return seal.version == kFirstFormatVersion ? Run{0, seal.checksum_low} : run; }
};

// ---- The tables, which are ranges of pages in one tree

using PageId = Id<struct PageTag, uint32_t>;

enum class Table : uint32_t {
  kMap,
  kOwners,
  kSegments,
  kPoints,
  kVersions,
  kDeaths,
  kFreePairs,
  kVolumes,
  kVolumePoints,
  kVolumeMap
};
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
  Pba place;  // Zero for an absent page, which reads as zeroes.
  Checksum checksum;
  friend bool operator==(const PagePointer&, const PagePointer&) = default;
};

// The place to which repair maps a block whose data is lost. Reading such a block fails.
inline constexpr Pba kLostPlace{1};
// The place of a block that is as in the volume's origin or, for the main disk, its base.
inline constexpr Pba kOriginPlace{2};

// Whether a block with this place is the volume's own, even if its data is lost.
constexpr bool is_own(Pba place) { return place && place != kOriginPlace; }

// Table::kMap, by logical block. Where a volume has an origin or a base, a mapping of all zeroes shows that, and one
// with a birth but no place is a blank, which hides it.
struct Mapping {
  uint64_t block : kPlaceBits;
  uint64_t checksum_high : 24;
  uint64_t shared : 1;  // Set by a rollback: past versions may have the same place.
  uint32_t checksum_low;
  Epoch birth;

  static Mapping of(Pba place, Checksum checksum, Epoch birth, bool shared = false) {
    return {place.value & kPlaceMask, checksum.value >> 32 & kChecksumHighMask, shared ? 1U : 0U,
            static_cast<uint32_t>(checksum.value), birth};
  }
  [[nodiscard]] Pba place() const { return {block}; }
  [[nodiscard]] Checksum checksum() const { return joined_checksum(checksum_low, checksum_high); }
};

// Table::kOwners, by physical block: the LBA last written there. The block may have died since.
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
  uint32_t blocks_plus_one;  // The blocks with data that it shows. Zero if that is not known, or too many.
  int64_t unix_milliseconds;
  DiskSize disk_size;
  std::array<char, kMaxNameBytes> name;  // Padded with zeroes. Empty for an automatic point, "@" for a pin.
};

// Table::kVersions, a B+ tree in the order of (lba, death). A point shows a version if birth <= its epoch < death.
struct Version {
  Lba lba;
  Pba place;  // In an inner node: the child's page index.
  Epoch birth;
  Epoch death;
  Checksum checksum;

  // The live block as a version, which dies at kLive.
  static Version of(Lba lba, const Mapping& live) { return {lba, live.place(), live.birth, kLive, live.checksum()}; }
};

// Table::kDeaths, the death index: a B+ tree in the order of (volume, death, birth, first). An item lists the past
// versions, among kBlocks consecutive LBAs, that have one birth and one death.
struct Deaths {
  static constexpr uint64_t kBlocks = 64;

  Lba first;        // A multiple of kBlocks.
  uint64_t blocks;  // A bit per LBA. In an inner node: the subtree's latest birth << 32 | the child's page index.
  Epoch birth;
  Epoch death;
};

template <class Item>
struct TreeNode {
  static constexpr size_t kItems = (kBlockBytes - 32) / sizeof(Item);

  uint32_t count;      // Less than kItems.
  uint32_t level;      // Zero for a leaf.
  uint32_t next_free;  // In a page on the free list of format version 1: the next such page.
  uint32_t in_use;     // One, so that an empty leaf is not dropped as all zeroes. Zero in format version 1.
  std::array<uint32_t, 4> reserved;
  std::array<Item, kItems> items;
};

struct TreeHead {
  uint32_t root;        // Page indexes start at one. Zero means none.
  uint32_t last_taken;  // The search for an unused page index resumes after this one.
  uint32_t first_free;  // The head of format version 1's free list, which now only shrinks.
  uint32_t pages;       // Includes the free list. Format version 1 left it zero, and had `last_taken` pages.
};

// Table::kFreePairs has a bit for each pair of places in the store, which is set if a new page may have it.
inline constexpr uint64_t kPairsPerPage = kBlockBytes * 8;

// ---- The checkpoint root

// The cleaner's output streams: for blocks cleaned once, blocks cleaned again, and ranges rewritten in logical order.
inline constexpr size_t kStreams = 3;

// When a volume's blocks last changed. A cut counts as a fork here, even with a pin.
enum class Changed : uint32_t { kBeforeLastPoint, kInThisEpoch, kBeforeLastFork };

// State that log entries change, and that is saved in the root rather than in table pages. What concerns points is the
// main disk's.
struct Totals {
  uint64_t live_blocks;  // Of all volumes.
  uint64_t clock;        // Blocks that clients ever wrote. Ages are measured in it.
  Epoch epoch;
  Epoch restoring;    // The target of an unfinished rollback, of VolumeTotals::restoring, or zero.
  uint32_t unpruned;  // Nonzero if a point was deleted since the last full pruning.
  Changed changed;
  std::array<Pba, kStreams> cursors;
  uint64_t crc_blocks;  // Blocks in use, live or past, that still have the checksum of format version 1.
  Epoch unindexed;      // Versions that died up to this epoch may be missing from Table::kDeaths.
  uint16_t repairs;     // How often the tables were rebuilt, which may have changed what points show.
  uint16_t rollbacks;   // How many have begun. Both counts may wrap.
};

// The damage that is known, and has not been healed. It informs `status`, and no read relies on it.
struct DamageList {
  struct Item {
    Lba lba;  // Without its volume, since many may share the place.
    Pba place;
    friend bool operator==(Item, Item) = default;
  };

  uint32_t count;
  uint16_t more;    // Nonzero if a damaged block did not fit in the list.
  uint16_t tables;  // Nonzero if the tables need a repair.
  std::array<Item, 128> items;

  friend bool operator==(const DamageList&, const DamageList&) = default;
};

// The client that has the disk mounted.
struct Holder {
  uint64_t seat;  // Its machine. Zero for nobody.
  uint64_t attachment;
  std::array<char, 64> host;  // For people to read. Padded with zeroes.

  friend bool operator==(const Holder&, const Holder&) = default;
};

// The log device that may have flushed writes which the store lacks. See recovery/log_device_keeper.h.
struct LogDeviceName {
  uint64_t claim;  // Random, and also in the device's head. Zero for no device.
  // Padded with zeroes.
  std::array<char, 64> host;
  std::array<char, 256> path;

  friend bool operator==(const LogDeviceName&, const LogDeviceName&) = default;
};

enum class Break : uint32_t { kNone, kUncleanStop, kRollback, kCopy, kRepair, kTakeover };

// A stretch of the image's life in which no acknowledged write was lost. See disk/lineage_keeper.h.
struct Lineage {
  uint64_t token;    // Zero if none has been saved yet.
  uint64_t store;    // Annex::store_id(), which a copy of the image does not share.
  uint64_t staging;  // The id of a server's shared memory, or zero if everything acknowledged is durable.
  uint32_t user;     // The owner of that memory.
  Break cause;       // Why the previous lineage ended.
  // The lineage has ended if Totals has other counts than these.
  uint16_t rollbacks;
  uint16_t repairs;
  uint32_t reserved;
  Holder holder;
  std::array<uint32_t, 8> openings;  // A random number for each of the last openings by a server, newest first.
  LogDeviceName log_device;
  uint64_t volumes_token;  // Like `token`, but it outlasts the main disk's rollbacks and takeovers.

  friend bool operator==(const Lineage&, const Lineage&) = default;
};

struct VolumeTotals {
  TreeHead map;
  uint32_t count;  // Remnants included.
  uint32_t point_count;
  VolumeId last;  // The highest id that was ever used.
  VolumeId restoring;
  uint32_t main_unswept;  // See VolumeItem::unswept.
  uint32_t reserved;
};

// The view of a replica that a lazy restore shows. See replica/format.h.
struct RestoredView {
  uint64_t replica_id;  // Zero for any other kind of base.
  uint64_t head;
  uint64_t hold;  // XOR the store's id, so that each copy of the image has a hold of its own.
  uint32_t line;
  Epoch version;
};

// What the main disk shows until it is written: a file, a device, an NBD export or a replica. All zeroes for none.
struct BaseItem {
  DiskSize size;
  Lba flattened;  // The store has all that is needed of the blocks before this one.
  // By these a changed base is seen. The last two are zero unless it was a file.
  uint64_t samples;  // A hash of blocks from all over it, or of a replica's head.
  int64_t modified_nanoseconds;
  uint64_t file;  // A hash of its device and inode.
  // For people to read, and never opened, since an image may come from anyone. Padded with zeroes.
  std::array<char, 512> source;
  RestoredView restored;

  [[nodiscard]] bool shows(Lba block) const { return block >= flattened && block.value < size.blocks; }
};

// Random numbers, one of which a replica of this image has. So no other image, and no copy that lacks some of what was
// sent, can pass for its writer.
struct ReplicaMarks {
  uint64_t sent;
  uint64_t newest;    // Zero if the image has never had a replica.
  uint32_t location;  // A hash of where the replica is known to be, or zero.
  uint32_t reserved;

  [[nodiscard]] bool has(uint64_t mark) const { return mark != 0 && (mark == sent || mark == newest); }
};

struct Root {
  Seal seal;
  uint64_t number;
  DiskSize disk_size;
  uint32_t segment_count;
  uint32_t touched_segments;  // The length of Table::kSegments. Later segments were never used.
  LogPosition log;
  PagePointer tree;
  Pba next_pair;  // Format version 1 only: this pair and the rest of its segment are free. See Table::kFreePairs.
  uint32_t point_count;
  uint32_t run_number;
  TreeHead versions;
  Totals totals;
  TreeHead deaths;
  DamageList damage;
  Lineage lineage;
  VolumeTotals volumes;
  BaseItem base;
  ReplicaMarks marks;
};

template <class Layout, size_t kBytes>
inline constexpr bool kLaidOut = sizeof(Layout) == kBytes&& std::has_unique_object_representations_v<Layout>;
static_assert(kLaidOut<DiskSize, 8>);
static_assert(kLaidOut<Seal, 24> && kLaidOut<Superblock, 48> && kLaidOut<Entry, 24> && kLaidOut<LogPosition, 32>);
static_assert(kLaidOut<Summary, kBlockBytes> && kLaidOut<PagePointer, 16> && kLaidOut<Mapping, 16>);
static_assert(kLaidOut<SegmentItem, 16> && kLaidOut<PointItem, 88> && kLaidOut<Version, 32>);
static_assert(kLaidOut<Deaths, 24> && kLaidOut<TreeNode<Version>, kBlockBytes> && kLaidOut<TreeNode<Deaths>, 4088>);
static_assert(kLaidOut<Totals, 72> && kLaidOut<DamageList, 2056> && kLaidOut<Lineage, 488>);
static_assert(kLaidOut<VolumeTotals, 40> && kLaidOut<BaseItem, 584> && kLaidOut<Root, 3408>);

}  // namespace logdisk

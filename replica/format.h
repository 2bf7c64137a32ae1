// The objects of a replica. docs/replica-format.md describes the same bytes.
//
// A pack is a row of units, and a unit is some blocks or a page of the index. The index maps each line, block and
// version to a unit. A head lists the index's runs, the lines and the points, and the newest head is the replica's
// state.
#pragma once

#include <array>
#include <cstdint>

#include "engine/base/types.h"
#include "engine/format/format.h"

namespace logdisk::replica {

inline constexpr uint32_t kReplicaVersion = 1;
inline constexpr Magic kHeadMagic{'L', 'D', '-', 'H', 'E', 'A', 'D', '\n'};

// The code of the error for an object that is missing or is not what was written.
inline constexpr int kObjectError = EBADMSG;

inline constexpr uint64_t kPackBytes = 8 * kMiB;  // A pack ends with the unit that reaches this size.
inline constexpr uint64_t kUnitBlocks = 16;
inline constexpr uint64_t kUnitBytes = kUnitBlocks * kBlockBytes;  // The most in a unit, before it is sealed.
inline constexpr uint64_t kMaxSealedBytes = kUnitBytes + kKiB;
inline constexpr uint64_t kMaxHeadBytes = 64 * kMiB;  // Before and after it is sealed.
inline constexpr uint32_t kMaxLevel = 4;
inline constexpr uint32_t kMaxAncestors = 64;

// The writer's term above the pack's number, so no name is ever given to two contents.
using PackId = Id<struct PackTag, uint64_t>;
// In the index's keys, a line takes the place of a volume. See lba_in().
using LineId = VolumeId;
using Name = std::array<char, kMaxNameBytes>;

// The start of each head, and all of a replica that is never encrypted.
struct Preamble {
  Magic magic;
  uint32_t version;
  uint32_t encrypted;
  uint64_t replica_id;  // Random.
  // Argon2id's parameters.
  std::array<unsigned char, 16> salt;
  uint32_t passes;
  uint32_t memory_kib;
  std::array<unsigned char, 16> key_check;  // Tells a wrong key from damage.

  friend bool operator==(const Preamble&, const Preamble&) = default;
};

struct UnitRef {
  PackId pack;
  uint32_t offset;
  uint32_t bytes;

  friend auto operator<=>(const UnitRef&, const UnitRef&) = default;  // NOLINT(modernize-use-nullptr): misreads <=>
};

// ---- The index

enum class Content : uint8_t {
  kZero,
  kData,
  kLost,  // The image could not read it.
};

// Consecutive blocks within one stripe of a line, as they are from `version` on.
struct Piece {
  Lba first;
  Epoch version;
  Content content;
  uint8_t more_blocks;  // How many follow the first.
  // For kData: the first block's position in the unit, and how many blocks that has.
  uint8_t slot;
  uint8_t unit_blocks;
  UnitRef unit;

  [[nodiscard]] uint64_t blocks() const { return uint64_t{more_blocks} + 1; }
  [[nodiscard]] Lba end() const { return first + blocks(); }
  // The part of it that is `count` blocks from `from`.
  [[nodiscard]] Piece part(Lba from, uint64_t count) const {
    const uint64_t skipped = content == Content::kData ? from - first : 0;
    return {from,        version, content, static_cast<uint8_t>(count - 1), static_cast<uint8_t>(slot + skipped),
            unit_blocks, unit};
  }
};

// A page of the index, and the first and last stripes below it. A leaf lists pieces, and any other page branches.
struct Branch {
  Lba first;
  Lba last;
  UnitRef page;
};

// A tree of pieces in the order of their stripes. Where two runs have a block in one version, the later run counts.
struct IndexRun {
  Branch root;
  uint64_t level;  // Zero if the root is a leaf.
  uint64_t pieces;
};

// ---- The head

// What a line shows at a version: for each block, the piece with the highest version up to that, or else its origin's.
struct Edition {
  LineId line;  // Zero for none.
  Epoch version;

  friend auto operator<=>(Edition, Edition) = default;  // NOLINT(modernize-use-nullptr): misreads <=>
};

// The versions of one volume, which are its epochs in the image.
struct Line {
  LineId id;
  VolumeId volume;  // In the writer's image, or kEveryVolume once the line takes no more versions.
  Edition origin;
  // Every change up to the epoch `sent` is in the index. So are those up to `sending`, before the block `cursor`.
  Epoch sent;
  Epoch sending;
  Lba cursor;
  int64_t ended;    // The time of the first moment without the volume, or zero.
  uint64_t blocks;  // About how many had data at `sent`.
  Name name;        // Empty for the main disk.
};

// A volume at one time: a snapshot or, without a name, what the moments show from then until the line's next stop.
struct Stop {
  LineId line;
  Epoch epoch;      // In the image.
  Edition edition;  // On another line only for a snapshot that was named after later versions had been sent.
  int64_t time;
  DiskSize size;
  uint64_t quota_blocks;
  uint64_t churn;   // Ledger::churn at the time.
  uint64_t listed;  // Zero for a snapshot until the others of its instant have been sent too.
  Name name;
};

// An instant at which the replica has all volumes.
struct Instant {
  int64_t time;  // Milliseconds since 1970, as are the other times.
  uint64_t churn;
};

struct Ledger {
  uint64_t number;  // As in the head's name. Each head has the next.
  uint64_t mark;    // One of the writer's ReplicaMarks.
  uint64_t image;   // A hash of its image's id.
  uint64_t writer;  // Random, for each opening of the image.
  uint32_t term;    // Rises with each claim.
  uint32_t repairs;
  LineId last_line;
  uint32_t segment_blocks;
  uint64_t store_bytes;
  // For the choice of when to collect. All are bytes.
  uint64_t churn;        // Sent or trimmed, ever.
  uint64_t doubt;        // May have died since the last collection.
  uint64_t live;         // Found by that collection.
  uint64_t stored;       // In packs.
  uint64_t swept;        // The heads before this number have been removed.
  uint64_t lost_blocks;  // How many have ever been sent as lost.
  // The first head of each of the last writers. It stays, so that the writer before cannot put its own there.
  std::array<uint64_t, 32> fences;
  Name host;
  // The lengths of the lists that follow.
  uint32_t runs;
  uint32_t lines;
  uint32_t instants;
  uint32_t stops;
};

// A reader's request to keep a head, and all packs up to one.
struct HoldItem {
  uint64_t head;  // Zero keeps everything.
  PackId last_pack;
  int64_t expires;  // Zero for never.
  std::array<char, 256> holder;
};

static_assert(kLaidOut<Preamble, 64> && kLaidOut<Piece, 32> && kLaidOut<Branch, 32> && kLaidOut<IndexRun, 48>);
static_assert(kLaidOut<Line, 112> && kLaidOut<Stop, 120> && kLaidOut<Instant, 16> && kLaidOut<Ledger, 440>);
static_assert(kLaidOut<HoldItem, 280>);

}  // namespace logdisk::replica

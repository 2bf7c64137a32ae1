#include "recovery/committed_tail.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <map>
#include <set>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/log/record.h"

namespace logdisk {
namespace {

class CommitReader {
 public:
  CommitReader(LogDevice& device, const DeviceHead& head, const Header& header, const LogPosition& end)
      : device_(device), head_(head), header_(header), image_id_(header.root().seal.image_id), end_(end) {}

  // Returns the summaries of the records from `end` on.
  std::vector<Block*> run() {
    for (const size_t zone : {0, 1}) search(head_.zone_start(zone));
    // The commits may rely on the cleaner's copies, which an older copy of the store lacks.
    if (stored_ >= end_.sequence) {
      result.shortfall = "the image lacks records that came before them, as an older copy would";
      return {};
    }
    for (auto& [start, part] : parts_) {
      if (!follows(part) || !take(part)) break;
    }
    // Only the last commit can be torn.
    if (committed_.record() >= end_.sequence && reached_ < committed_) result.shortfall = "some of them are damaged";
    seal_records();
    return records_;
  }

  Committed result;

 private:
  static constexpr uint64_t kWindowBlocks = 256;
  // The search of a zone ends after this many blocks without a newer piece.
  static constexpr uint64_t kSearchBlocks = 4 * kWindowBlocks;

  static constexpr int kTries = 3;

  // A piece that the store lacks.
  struct Part {
    LogPosition position;
    Run run;
    uint32_t first_entry;
    uint32_t entries_before;
    std::vector<Entry> entries;
    Blocks data;
    size_t data_blocks;
  };

  void search(uint64_t at) {
    const uint64_t zone_end = at + head_.zone_blocks;
    const Blocks memory = make_blocks(std::min(kWindowBlocks, head_.zone_blocks));
    LogMark newest{};
    std::span<Block> awaited;
    // `next` is where a later commit would begin.
    for (uint64_t next = at; at < std::min(next + kSearchBlocks, zone_end);) {
      const std::span window(memory.get(), std::min(kWindowBlocks, zone_end - at));
      const std::set<uint64_t> unreadable = read(at, window);
      for (const Block& block : window) {
        if (unreadable.contains(at) && (at == next || !awaited.empty()))
          result.shortfall = "some of them cannot be read";
        ++at;
        if (const auto& piece = block.as<Piece>(); is_piece(block) && piece.end() > newest) {
          newest = piece.end();
          next = at + piece.data_blocks;
          awaited = note(piece);
        } else if (!awaited.empty()) {
          awaited.front() = block;
          awaited = awaited.subspan(1);
        }
      }
    }
  }

  // Returns the blocks that stay unreadable, which become zeroes. Throws if the whole device does not answer.
  std::set<uint64_t> read(uint64_t first, std::span<Block> blocks) {
    std::set<uint64_t> unreadable;
    if (try_reading(first, blocks)) return unreadable;
    for (Block& block : blocks) {
      if (!try_reading(first, {&block, 1})) {
        device_.read(0, {&block, 1});
        block = {};
        unreadable.insert(first);
      }
      ++first;
    }
    return unreadable;
  }

  bool try_reading(uint64_t first, std::span<Block> blocks) {
    for (int tries = 0; tries < kTries; ++tries) {
      try {
        device_.read(first, blocks);
        return true;
      } catch (const Error&) {
        continue;
      }
    }
    return false;
  }

  [[nodiscard]] bool is_piece(const Block& block) const {
    const auto& piece = block.as<Piece>();
    return is_sealed(block, kPieceMagic, head_.key()) &&
           piece.first_entry + size_t{piece.entry_count} <= kSummaryEntries && piece.data_blocks <= kRecordDataBlocks &&
           piece.data_blocks == std::ranges::count(piece.used_entries(), EntryKind::kWrite, &Entry::kind);
  }

  // Returns the memory for the piece's data, if that is wanted.
  std::span<Block> note(const Piece& piece) {
    stored_ = std::max(stored_, piece.stored);
    committed_ = std::max(committed_, piece.committed);
    const Sequence record = piece.position.sequence;
    if (record < end_.sequence || record - end_.sequence >= kMostCommittedRecords) return {};
    const std::span entries = piece.used_entries();
    Part& part = parts_[piece.start()] = {piece.position,
                                          piece.run,
                                          piece.first_entry,
                                          piece.entries_before,
                                          {entries.begin(), entries.end()},
                                          piece.data_blocks > 0 ? make_blocks(piece.data_blocks) : nullptr,
                                          piece.data_blocks};
    const std::span data(part.data.get(), part.data_blocks);
    std::ranges::fill(data, Block{});
    return data;
  }

  [[nodiscard]] bool follows(const Part& part) const {
    if (part.first_entry > 0) return LogMark::of(part.position.sequence, part.first_entry) == reached_;
    if (!records_.empty() && part.entries_before != reached_.entries()) return false;
    const LogPosition expected =
        records_.empty() ? end_ : position_after(records_.back()->as<Summary>(), header_.geometry);
    return continues(expected, part.position);
  }

  // Changes nothing unless the part is sound.
  bool take(Part& part) {
    Block block;
    auto& summary = block.as<Summary>() =
        part.first_entry > 0 ? records_.back()->as<Summary>() : Summary{.position = part.position, .run = part.run};
    for (const Entry& entry : part.entries) summary.add(entry);
    summary.disk_size = header_.geometry.disk_size();
    Inheritance& inheritance = result.inheritance;
    if (!is_well_formed(summary, header_.geometry) ||
        !inheritance.add_data(part.entries, {part.data.get(), part.data_blocks}, header_.geometry, image_id_)) {
      return false;
    }
    inheritance.memory.push_back(std::move(part.data));
    if (part.first_entry == 0) {
      records_.push_back(inheritance.memory.emplace_back(make_blocks(1)).get());
      inheritance.blocks[part.position.place] = records_.back();
    }
    *records_.back() = block;
    reached_ = LogMark::of(part.position.sequence, summary.entry_count);
    return true;
  }

  void seal_records() {
    if (records_.empty()) return;
    // The store may hold records that followed a longer form of the last one. They name its run, so give it another.
    Run& run = records_.back()->as<Summary>().run;
    run.nonce = ~run.nonce;
    for (Block* record : records_) seal(*record, kRecordMagic, image_id_);
  }

  LogDevice& device_;
  const DeviceHead& head_;
  const Header& header_;
  const uint64_t image_id_;
  const LogPosition end_;
  // The latest that any piece says.
  Sequence stored_;
  LogMark committed_{};
  std::map<LogMark, Part> parts_;
  std::vector<Block*> records_;
  LogMark reached_{};
};

}  // namespace

Committed continue_tail(Tail& tail, LogDevice& device, const DeviceHead& head, const Header& header) {
  CommitReader reader(device, head, header, tail.end);
  for (const Block* record : reader.run()) tail.add(record->as<Summary>(), header.geometry);
  return std::move(reader.result);
}

}  // namespace logdisk

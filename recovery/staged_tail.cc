#include "recovery/staged_tail.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <map>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/log/record.h"
#include "engine/log/staging.h"

namespace logdisk {
namespace {

// Far more than a server uses.
constexpr uint64_t kMostSlots = 1024;

class StagedReader {
 public:
  StagedReader(SharedMemory& memory, const Header& header)
      : memory_(memory), header_(header), image_id_(header.root().seal.image_id) {}

  // Returns the summaries of the records that follow `tail`.
  std::optional<std::vector<const Summary*>> read_after(const Tail& tail) {
    LogPosition end = tail.end;
    if (!read_head() || !is_store_of_head(end) || is_cut_short(tail) || !find_slots()) return std::nullopt;
    std::vector<const Summary*> summaries;
    for (; end.sequence <= head_.applied.record(); end = position_after(*summaries.back(), header_.geometry)) {
      Block* record = read_record(end);
      if (record == nullptr || !take_blocks(record)) return std::nullopt;
      summaries.push_back(&record->as<Summary>());
    }
    return summaries;
  }

  Inheritance inheritance;

 private:
  bool read_head() {
    if (!memory_.read(0, {&block_, 1})) return false;
    head_ = block_.as<StagingHead>();
    return head_.layout == StagingHead::kLayout && head_.slots <= kMostSlots;
  }

  // A store that lacks what it had taken has lost power by itself, or is an older copy. Slots that were released may
  // still hold the missing records, but not the pages and the cleaner's copies that those rely on.
  [[nodiscard]] bool is_store_of_head(const LogPosition& end) const {
    const Sequence last = end.sequence - 1;
    return head_.written <= last && last <= head_.applied.record() && head_.checkpoint <= header_.root().number;
  }

  // A recovery from a log device may have stored the last record with only the entries that were flushed.
  [[nodiscard]] bool is_cut_short(const Tail& tail) const {
    if (tail.records.empty()) return false;
    const TailRecord& last = tail.records.back();
    return last.position.sequence == head_.applied.record() && last.entries.size() < head_.applied.entries();
  }

  bool find_slots() {
    for (uint64_t slot = 0; slot < head_.slots; ++slot) {
      const uint64_t start = StagingHead::kFirstSlot + slot * Record::kBlocks;
      if (!memory_.read(start, {&block_, 1})) return false;
      starts_[block_.as<Summary>().position.sequence] = start;
    }
    return true;
  }

  Block* read_record(const LogPosition& expected) {
    if (!starts_.contains(expected.sequence)) return nullptr;
    Block* record = inheritance.memory.emplace_back(make_blocks(Record::kBlocks)).get();
    if (!memory_.read(starts_[expected.sequence], {record, Record::kBlocks})) return nullptr;
    if (expected.sequence == head_.applied.record()) end_at_last_request(*record);
    const bool sound = is_summary(*record, kRecordMagic, expected.place, header_);
    return sound && continues(expected, record->as<Summary>().position) ? record : nullptr;
  }

  // The last record may be open, or hold the start of a request that was never acknowledged. Either way no part of it
  // has reached the store, so it may be sealed anew.
  void end_at_last_request(Block& block) const {
    auto& summary = block.as<Summary>();
    if (summary.entry_count == head_.applied.entries() && is_sealed(block, kRecordMagic, image_id_)) return;
    Summary cut{.position = summary.position, .run = summary.run};
    const size_t count = std::min<size_t>(head_.applied.entries(), kSummaryEntries);
    for (const Entry& entry : std::span(summary.entries).first(count)) cut.add(entry);
    summary = cut;
    summary.disk_size = header_.geometry.disk_size();
    seal(block, kRecordMagic, image_id_);
  }

  bool take_blocks(Block* record) {
    const auto& summary = record->as<Summary>();
    inheritance.blocks[summary.position.place] = record;
    return inheritance.add_data(summary.used_entries(), {record + 1, kRecordDataBlocks}, header_.geometry, image_id_);
  }

  SharedMemory& memory_;
  const Header& header_;
  const uint64_t image_id_;
  StagingHead head_{};
  std::map<Sequence, uint64_t> starts_;
  Block block_{};
};

}  // namespace

std::optional<Inheritance> continue_tail(Tail& tail, SharedMemory& memory, const Header& header) {
  StagedReader reader(memory, header);
  const std::optional<std::vector<const Summary*>> summaries = reader.read_after(tail);
  if (!summaries) return std::nullopt;
  for (const Summary* summary : *summaries) tail.add(*summary, header.geometry);
  return std::move(reader.inheritance);
}

}  // namespace logdisk

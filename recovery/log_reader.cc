#include "recovery/log_reader.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <set>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"
#include "engine/survey.h"

namespace logdisk {
namespace {

constexpr uint64_t kWindowBlocks = 256;
// In each segment, the search for records beyond the log's end stops after this many blocks without one.
constexpr uint64_t kSearchBlocks = 4 * kWindowBlocks;
constexpr size_t kVerifyBlocks = 1024;

class TailReader {
 public:
  TailReader(Store& store, const Header& header) : store_(store), header_(header), geometry_(header.geometry) {
    tail_.end = header.root().log;
    tail_.last_run = header.root().run_number;
  }

  Tail run() {
    follow_chain();
    look_past_end();
    tail_.broken = durable_ >= tail_.end.sequence;
    cut_at_torn_data();
    return std::move(tail_);
  }

 private:
  void follow_chain() {
    for (bool dense = false;;) {
      const Block& block = summary_block(tail_.end.place, dense);
      if (!is_summary(block, kRecordMagic, tail_.end.place, header_)) return;
      const auto& summary = block.as<Summary>();
      if (!continues(tail_.end, summary.position)) return;
      note(summary);
      tail_.add(summary, geometry_);
      dense = summary.inline_blocks < kSeekBlocks;
    }
  }

  // Reads the summary at `place`, and reads ahead if records are small (`dense`). An unreadable summary is noted in the
  // tail and returned as zeroes, which ends the chain.
  const Block& summary_block(Pba place, bool dense) {
    if (place < window_start_ || place >= window_start_ + window_blocks_) {
      window_start_ = place;
      window_blocks_ = dense ? std::min(kSeekBlocks * 4, geometry_.blocks_left(place)) : 1;
      read_leniently(store_, place, {window_.get(), window_blocks_});
    }
    Block& block = window_[place - window_start_];
    try {
      if (is_zero_block(block.data())) read_with_retries(store_, place, block);
    } catch (const Error&) {
      require_readable(store_);
      block = {};
      tail_.unreadable_end = place;
    }
    return block;
  }

  // Searches for records beyond the end of the chain. Each says how much of the log was durable when it was made, which
  // tells a damaged record from a torn one.
  void look_past_end() {
    std::set<SegmentId> seen{SegmentId{}, geometry_.segment_of(tail_.end.place)};
    std::vector<Pba> starts{tail_.end.place};
    const auto follow = [&](const LogPosition& position) {
      for (const SegmentId segment : {position.next, position.after_next}) {
        if (seen.insert(segment).second) starts.push_back(geometry_.start_of(segment));
      }
    };
    follow(tail_.end);
    while (!starts.empty()) {
      Pba place = starts.back();
      starts.pop_back();
      const Pba segment_end = place + geometry_.blocks_left(place);
      for (Pba limit = place + kSearchBlocks; place < std::min(limit, segment_end);) {
        const std::span window(window_.get(), std::min(kWindowBlocks, segment_end - place));
        read_leniently(store_, place, window);
        for (const Block& block : window) {
          const auto& summary = block.as<Summary>();
          if (is_summary(block, kRecordMagic, place, header_) && summary.position.sequence >= tail_.end.sequence) {
            note(summary);
            follow(summary.position);
            limit = place + kSearchBlocks;
          }
          ++place;
        }
      }
    }
  }

  void note(const Summary& summary) {
    durable_ = std::max(durable_, summary.durable);
    tail_.last_run = std::max(tail_.last_run, summary.run.number);
  }

  // Cuts the tail at the first torn write: a record that has bad data and is not known to be durable. Bad data in a
  // durable record is only a bad block, for reads to report.
  void cut_at_torn_data() {
    const Blocks memory = make_blocks(std::min(kVerifyBlocks + kSummaryEntries, tail_.length.client_blocks + 1));
    auto record =
        std::ranges::find_if(tail_.records, [&](const TailRecord& r) { return r.position.sequence > durable_; });
    while (record != tail_.records.end()) {
      std::vector<Fetch> fetches;
      std::vector<decltype(record)> sources;
      for (; record != tail_.records.end() && fetches.size() < kVerifyBlocks; ++record) {
        for (const Entry& entry : record->entries) {
          if (entry.kind != EntryKind::kWrite || !geometry_.contains(entry.place())) continue;
          const Version version{.lba = entry.lba, .place = entry.place(), .checksum = entry.checksum()};
          fetches.push_back({version, &memory[fetches.size()]});
          sources.push_back(record);
        }
      }
      fetch_all(store_, header_.root().seal.image_id, fetches);
      const auto torn = std::ranges::find(fetches, Fetch::Outcome::kWrong, &Fetch::outcome);
      const auto unread = std::ranges::find(fetches.begin(), torn, Fetch::Outcome::kUnreadable, &Fetch::outcome);
      if (unread != torn) tail_.unverified = unread->version.place;
      if (torn == fetches.end()) continue;
      const auto first_lost = sources[torn - fetches.begin()];
      tail_.end = first_lost->position;
      tail_.length = first_lost->length_before;
      tail_.records.erase(first_lost, tail_.records.end());
      return;
    }
  }

  Store& store_;
  const Header& header_;
  const Geometry& geometry_;
  Tail tail_;
  Sequence durable_;
  Blocks window_ = make_blocks(std::min<uint64_t>(kWindowBlocks, geometry_.segment_blocks));
  Pba window_start_;
  uint64_t window_blocks_ = 0;
};

}  // namespace

void Tail::add(const Summary& summary, const Geometry& geometry) {
  records.push_back({summary.position, {summary.used_entries().begin(), summary.used_entries().end()}, length});
  if (summary.seal.version == kFirstFormatVersion) {
    for (Entry& entry : records.back().entries) entry.flags |= kUnindexed;
  }
  length.add(summary);
  last_run = std::max(last_run, summary.run.number);
  end = position_after(summary, geometry);
}

bool continues(const LogPosition& end, const LogPosition& found) {
  return found.place == end.place && found.sequence == end.sequence && found.link() == end.link() &&
         found.next == end.next;
}

Tail read_tail(Store& store, const Header& header) { return TailReader(store, header).run(); }

bool erase_torn_record(Store& store, const LogPosition& end) {
  Block block;
  try {
    store.read_block(end.place, block);
    if (block.as<Seal>().magic != kRecordMagic || block.as<Summary>().position.sequence != end.sequence) return false;
  } catch (const Error&) {
    // Erasing does no harm if there was nothing to erase.
  }
  // Erase with ones, not zeroes: zeroes could be exactly what the torn summary lacks.
  block.bytes.fill(std::byte{0xff});
  store.write_block(end.place, block);
  return true;
}

bool is_summary(const Block& block, const Magic& magic, Pba place, const Header& header) {
  if (!is_sealed(block, magic, header.superblock.as<Seal>().image_id)) return false;
  const auto& summary = block.as<Summary>();
  return summary.position.place == place && is_well_formed(summary, header.geometry);
}

bool is_well_formed(const Summary& summary, const Geometry& geometry) {
  const bool linked = geometry.contains(summary.position.next) && geometry.contains(summary.position.after_next);
  return summary.entry_count <= kSummaryEntries &&
         summary.inline_blocks < geometry.blocks_left(summary.position.place) &&
         (linked || summary.seal.magic == kLabelMagic);
}

void read_leniently(Store& store, Pba first, std::span<Block> blocks) {
  try {
    const Transfer whole{byte_offset(first), blocks.front().data(), blocks.size_bytes()};
    store.read({&whole, 1});
  } catch (const Error&) {
    if (blocks.size() == 1) {
      require_readable(store);
      blocks.front() = {};
      return;
    }
    read_leniently(store, first, blocks.first(blocks.size() / 2));
    read_leniently(store, first + blocks.size() / 2, blocks.subspan(blocks.size() / 2));
  }
}

}  // namespace logdisk

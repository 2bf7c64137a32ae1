#include "engine/log/record.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"

namespace logdisk {

void Record::start(const LogPosition& position, Run run) {
  blocks_[0].as<Summary>() = {.position = position, .run = run};
  places_.clear();
  written = false;
}

void Record::add(const Entry& entry, const std::byte* data) {
  blocks_[0].as<Summary>().add(entry);
  if (data == nullptr) return;
  places_.push_back(entry.place());
  std::memcpy(blocks_[places_.size()].data(), data, kBlockBytes);
}

void Record::finish(Sequence durable, DiskSize disk_size, uint64_t image_id) {
  blocks_[0].as<Summary>().durable = durable;
  blocks_[0].as<Summary>().disk_size = disk_size;
  seal(blocks_[0], kRecordMagic, image_id);
}

void Record::add_transfers(std::vector<Transfer>& batch) {
  add_block(batch, summary().position.place, blocks_[0].data());
  for (size_t i = 0; i < places_.size(); ++i) add_block(batch, places_[i], blocks_[i + 1].data());
}

const std::byte* Record::find(Pba place) const {
  if (!scattered()) {
    const Pba start = summary().position.place;
    return place > start && place < end() ? blocks_[place - start].data() : nullptr;
  }
  const auto found = std::ranges::find(places_, place);
  return found != places_.end() ? blocks_[found - places_.begin() + 1].data() : nullptr;
}

LogPosition position_after(const Summary& summary, const Geometry& geometry) {
  LogPosition position = summary.position;
  ++position.sequence;
  position.link_number = summary.link_to_it().number;
  position.link_nonce = summary.link_to_it().nonce;
  const uint64_t blocks = 1 + uint64_t{summary.inline_blocks};
  // A record needs room for its summary and one block.
  if (geometry.blocks_left(position.place) >= blocks + 2) {
    position.place = position.place + blocks;
  } else {
    position.place = geometry.start_of(position.next);
    position.next = std::exchange(position.after_next, {});
  }
  return position;
}

void LogLength::add(const Summary& summary) {
  const std::span all = summary.used_entries();
  entries += all.size();
  client_blocks += 1 + std::ranges::count(all, EntryKind::kWrite, &Entry::kind);
  moved_blocks += std::ranges::count(all, EntryKind::kMove, &Entry::kind);
  read_cost += std::min(kSeekBlocks, 1 + uint64_t{summary.inline_blocks});
}

LogLength LogLength::operator-(const LogLength& earlier) const {
  return {entries - earlier.entries, client_blocks - earlier.client_blocks, moved_blocks - earlier.moved_blocks,
          read_cost - earlier.read_cost};
}

}  // namespace logdisk

#include "engine/log/inheritance.h"

#include <utility>

#include "engine/format/checksum.h"

namespace logdisk {

bool Inheritance::add_data(std::span<const Entry> entries, std::span<Block> data, const Geometry& geometry,
                           uint64_t image_id) {
  std::vector<std::pair<Pba, Block*>> found;
  for (const Entry& entry : entries) {
    if (entry.kind != EntryKind::kWrite) continue;
    if (found.size() == data.size() || !geometry.contains(entry.place())) return false;
    Block& block = data[found.size()];
    if (!data_matches(entry.checksum(), image_id, entry.lba, block.data())) return false;
    found.emplace_back(entry.place(), &block);
  }
  for (const auto& [place, block] : found) blocks[place] = block;
  return true;
}

std::vector<Transfer> Inheritance::transfers() const {
  std::vector<Transfer> batch;
  for (const auto& [place, block] : blocks) add_block(batch, place, block->data());
  return batch;
}

}  // namespace logdisk

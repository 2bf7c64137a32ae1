#include "testing/patches.h"

#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/tables/page_tree.h"
#include "recovery/header.h"
#include "recovery/summary_scan.h"

namespace logdisk {
namespace {

struct Structure {
  Structures kind;
  Pba place;
  // For a page: the block that has its checksum, and where in it.
  Pba holder;
  size_t holder_offset = 0;
  NodeId page;
};

void list_pages(const SampleStore& store, Pba holder, size_t offset, NodeId id, std::vector<Structure>& list) {
  PagePointer pointer{};
  std::memcpy(&pointer, store.peek(holder).data() + offset, sizeof pointer);
  if (!pointer.place) return;
  for (size_t i = 0; id.level > 0 && i < kPerPage<PagePointer>; ++i) {
    const NodeId child{id.first + i * PageTree::pages_below(id.level - 1), id.level - 1};
    list_pages(store, pointer.place, i * sizeof pointer, child, list);
  }
  const bool in_tree = (id.first >= page_of(Table::kVersions, 0) && id.first < page_of(Table::kFreePairs, 0)) ||
                       id.first >= page_of(Table::kVolumeMap, 0);
  const Structures leaf_kind = in_tree ? kTreePages : kArrayPages;
  list.push_back(
      {id.level > 0 ? kInnerPages : leaf_kind, pointer.place, holder, offset + offsetof(PagePointer, checksum), id});
}

// Each structure is listed before the one that holds its checksum.
std::vector<Structure> list_structures() {
  SampleStore store;
  std::vector<Structure> list;
  list_pages(store, kRootPlaces[0], offsetof(Root, tree), PageTree::kRoot, list);
  const Header header = read_header(store, "");
  for (const FoundSummary& summary : scan_summaries(store, header, ignore_progress).summaries) {
    const bool in_tail = !summary.label && summary.sequence >= header.root().log.sequence;
    list.push_back({in_tail ? kRecords : kLeftovers, summary.place});
  }
  list.push_back({kHeader, kRootPlaces[0]});
  list.push_back({kHeader, kSuperblockPlaces[0]});
  return list;
}

// Recomputes the block's checksum. A patch may have made it a structure of format version 1, or a superblock of any
// format version, and those have a CRC.
void seal_again(Block& block) {
  Seal& head = block.as<Seal>();
  if (head.version != kFirstFormatVersion && head.magic != kSuperblockMagic)
    return seal(block, Magic(head.magic), head.image_id);
  if (head.magic != kSuperblockMagic) head.checksum_high = 0;
  head.checksum_low = crc32c(std::span(block.bytes).subspan(offsetof(Seal, checksum_low) + sizeof head.checksum_low));
}

}  // namespace

void apply_patches(SampleStore& store, unsigned kinds, std::span<const uint8_t> input) {
  static const std::vector<Structure> structures = list_structures();
  std::vector<Pba> chosen;
  for (const Structure& structure : structures) {
    if ((structure.kind & kinds) != 0) chosen.push_back(structure.place);
  }
  const uint64_t image_id = store.peek(kRootPlaces[0]).as<Seal>().image_id;
  // The five bytes: which structure, an offset (two bytes), whether to stay near the start, and the new byte.
  for (; input.size() >= 5; input = input.subspan(5)) {
    const size_t offset = (input[1] | input[2] << 8) % (input[3] % 4 == 0 ? kBlockBytes : 256);
    store.edit(chosen[input[0] % chosen.size()]).bytes[offset] = std::byte{input[4]};
  }
  for (const Structure& structure : structures) {
    if (!store.is_changed(structure.place)) continue;
    Block& block = store.edit(structure.place);
    if (structure.holder) {
      const Checksum checksum = page_checksum(image_id, structure.page.level, structure.page.first, block);
      std::memcpy(store.edit(structure.holder).data() + structure.holder_offset, &checksum, sizeof checksum);
    } else {
      seal_again(block);
    }
  }
  for (const std::array<Pba, 2>& copies : {kRootPlaces, kSuperblockPlaces}) {
    if (store.is_changed(copies[0])) store.edit(copies[1]) = store.peek(copies[0]);
  }
}

}  // namespace logdisk

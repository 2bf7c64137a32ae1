#include "replica/edition_reader.h"

#include <algorithm>
#include <bitset>
#include <cstddef>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/error.h"
#include "engine/base/types.h"
#include "replica/fetch.h"
#include "replica/format.h"

namespace logdisk::replica {

Lba EditionReader::next_in(std::span<const Edition> editions, Lba from, Lba end) const {
  for (const Edition& edition : editions) {
    const Lba start = lba_in(edition.line);
    end = {index_.next_stripe(start + from.value, start + end.value) - start};
  }
  return end;
}

Lba EditionReader::next_stripe(Lba from, Lba end) const { return next_in(ancestry_, from, end); }

Lba EditionReader::next_difference(const EditionReader& other, Lba from, Lba end) const {
  const auto [mine, theirs] =
      std::mismatch(ancestry_.rbegin(), ancestry_.rend(), other.ancestry_.rbegin(), other.ancestry_.rend());
  return next_in({ancestry_.begin(), mine.base()}, from, next_in({other.ancestry_.begin(), theirs.base()}, from, end));
}

EditionReader::Stripe EditionReader::look(Lba stripe) const {
  Stripe found{};
  std::bitset<kStripeBlocks> known;
  for (auto edition = ancestry_.begin(); edition != ancestry_.end() && !known.all(); ++edition) {
    for (const Piece& piece : index_.pieces_in(lba_in(edition->line, stripe))) {
      for (Lba block = piece.first; piece.version <= edition->version && block < piece.end(); ++block) {
        const size_t index = block.value % kStripeBlocks;
        if (!known[index]) found[index] = piece.part(block, 1);
        known.set(index);
      }
    }
  }
  return found;
}

void EditionReader::read(Lba first, std::span<Block> blocks) const {
  std::vector<Wanted> wanted;
  Stripe stripe{};
  for (size_t i = 0; i < blocks.size(); ++i) {
    const Lba block = first + i;
    if (i == 0 || block == stripe_of(block)) stripe = look(stripe_of(block));
    const Piece& piece = stripe[block.value % kStripeBlocks];
    if (piece.content == Content::kLost) {
      throw Error(kObjectError, "the block at offset {} was damaged before it reached the replica; overwrite it",
                  byte_offset(block));
    }
    piece.content == Content::kData ? wanted.push_back({piece, blocks[i].data()}) : blocks[i].bytes.fill({});
  }
  fetch_blocks(archive_, std::move(wanted));
}

}  // namespace logdisk::replica

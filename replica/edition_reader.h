// Reads what a line shows at one version. Blocks are numbered within the line.
#pragma once

#include <array>
#include <span>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/stripe_set.h"
#include "engine/base/types.h"
#include "replica/archive.h"
#include "replica/format.h"
#include "replica/head.h"
#include "replica/index.h"

namespace logdisk::replica {

// It keeps no reference to the head, and any thread may call. Failures are Archive's.
class EditionReader {
 public:
  // A piece of one block for each.
  using Stripe = std::array<Piece, kStripeBlocks>;

  // Without a line, it reads as zeroes.
  EditionReader(Archive& archive, const Head& head, Edition edition, IndexReader::Pace pace)
      : archive_(archive), index_(archive, head.runs, pace), ancestry_(head.ancestry(edition)) {}

  // The first stripe in [from, end) that may have data, or `end`.
  [[nodiscard]] Lba next_stripe(Lba from, Lba end) const;
  // The same, for where it may differ from another edition.
  [[nodiscard]] Lba next_difference(const EditionReader& other, Lba from, Lba end) const;
  [[nodiscard]] Stripe look(Lba stripe) const;
  // Throws kObjectError for a block that is lost.
  void read(Lba first, std::span<Block> blocks) const;

 private:
  [[nodiscard]] Lba next_in(std::span<const Edition> editions, Lba from, Lba end) const;

  Archive& archive_;
  IndexReader index_;
  std::vector<Edition> ancestry_;
};

}  // namespace logdisk::replica

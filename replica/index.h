// Reading the index. Keys have a line's id above the block's number.
#pragma once

#include <cstddef>
#include <cstdint>
#include <utility>
#include <vector>

#include "engine/base/stripe_set.h"
#include "engine/base/types.h"
#include "replica/format.h"

namespace logdisk::replica {

class Archive;

inline constexpr Lba kEndOfLines = lba_in(kEveryVolume);

[[nodiscard]] bool is_sound(const Branch& branch);

// Extends the last piece if the new one continues it.
void add_piece(std::vector<Piece>& pieces, const Piece& piece);

// It keeps no state, so any thread may call. Failures are Archive's.
class IndexReader {
 public:
  enum class Pace { kLookUp, kScan };  // A scan fetches the following pages too.

  IndexReader(Archive& archive, std::vector<IndexRun> runs, Pace pace)
      : archive_(archive), runs_(std::move(runs)), pace_(pace) {}

  // The first stripe in [from, end) that has a piece, or `end`.
  [[nodiscard]] Lba next_stripe(Lba from, Lba end) const;
  // The stripe's pieces, the highest version first and within one the latest run first. So a block's first piece up to
  // some version is the one that counts there.
  [[nodiscard]] std::vector<Piece> pieces_in(Lba stripe) const;

 private:
  template <class Item>
  std::vector<Item> items_in(const Branch& branch, Lba from, Lba end, size_t most) const;
  [[nodiscard]] Lba next_below(const Branch& branch, uint64_t level, Lba from, Lba end) const;
  void collect(const Branch& branch, uint64_t level, Lba stripe, std::vector<Piece>& found) const;

  Archive& archive_;
  std::vector<IndexRun> runs_;
  Pace pace_;
};

}  // namespace logdisk::replica

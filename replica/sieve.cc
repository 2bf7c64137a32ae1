#include "replica/sieve.h"

#include <algorithm>
#include <array>
#include <bitset>
#include <cstddef>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/stripe_set.h"
#include "engine/base/types.h"
#include "replica/format.h"

namespace logdisk::replica {
namespace {

using Mask = std::bitset<kStripeBlocks>;

// For each piece, the blocks at which it is the first one for some needed version.
std::vector<Mask> find_shown(std::span<const Piece> pieces, std::span<const Epoch> needed) {
  std::vector<Mask> shown(pieces.size());
  // For each block, the lowest needed version that an earlier piece serves.
  std::array<size_t, kStripeBlocks> served{};
  served.fill(needed.size());
  for (size_t i = 0; i < pieces.size(); ++i) {
    const size_t lowest = std::ranges::lower_bound(needed, pieces[i].version) - needed.begin();
    for (Lba block = pieces[i].first; block < pieces[i].end(); ++block) {
      const size_t index = block.value % kStripeBlocks;
      shown[i][index] = std::exchange(served[index], lowest) > lowest;
    }
  }
  return shown;
}

}  // namespace

Sieve::Sieve(Archive& archive, const Head& head, size_t first_run)
    : index_(archive, {head.runs.begin() + static_cast<ptrdiff_t>(first_run), head.runs.end()},
             IndexReader::Pace::kScan),
      needed_(head.needed_versions()) {
  for (const Line& line : head.lines) {
    if (first_run == 0 && !line.origin.line) bare_.insert(line.id);
  }
}

std::optional<std::vector<Piece>> Sieve::next() {
  const Lba stripe = index_.next_stripe(from_, kEndOfLines);
  if (stripe == kEndOfLines) return std::nullopt;
  const LineId line = volume_of(stripe);
  std::vector<Piece> kept;
  const auto needed = needed_.find(line);
  from_ = needed != needed_.end() ? stripe + kStripeBlocks : lba_in(line + 1);
  if (needed == needed_.end()) return kept;

  const std::vector<Piece> pieces = index_.pieces_in(stripe);
  const std::vector<Mask> shown = find_shown(pieces, needed->second);
  // From the oldest on, so that zeroes over zeroes can be left out. Older runs may have a block in any version that
  // these runs have too, but in none between two of these.
  Mask zero = bare_.contains(line) ? Mask().set() : Mask();
  for (size_t i = pieces.size(); i-- > 0;) {
    for (Lba block = pieces[i].first; block < pieces[i].end(); ++block) {
      const size_t index = block - stripe;
      const bool is_zero = pieces[i].content == Content::kZero;
      if (!shown[i][index] || (is_zero && zero[index])) continue;
      zero[index] = is_zero;
      add_piece(kept, pieces[i].part(block, 1));
    }
  }
  return kept;
}

}  // namespace logdisk::replica

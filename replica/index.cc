#include "replica/index.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "replica/archive.h"
#include "replica/bytes.h"
#include "replica/names.h"

namespace logdisk::replica {
namespace {

constexpr uint64_t kScanAheadBytes = 512 * kKiB;
// A stripe has at most a piece for each block in each version that is needed, and twice that before a merge.
constexpr size_t kMostPiecesInStripe = 1 << 22;

bool is_sound(const UnitRef& unit) {
  return unit.bytes > 0 && unit.bytes <= kMaxSealedBytes && unit.offset < kPackBytes;
}

bool is_sound(const Piece& piece) {
  if (piece.first >= kEndOfLines || stripe_of(piece.first) != stripe_of(piece.end() - 1)) return false;
  if (piece.content != Content::kData) return piece.content <= Content::kLost;
  return is_sound(piece.unit) && piece.unit_blocks <= kUnitBlocks && piece.slot + piece.blocks() <= piece.unit_blocks;
}

// The first and the last stripe.
std::pair<Lba, Lba> stripes_of(const Piece& piece) { return {stripe_of(piece.first), stripe_of(piece.first)}; }
std::pair<Lba, Lba> stripes_of(const Branch& branch) { return {branch.first, branch.last}; }

}  // namespace

bool is_sound(const Branch& branch) {
  return branch.first == stripe_of(branch.first) && branch.last == stripe_of(branch.last) &&
         branch.first <= branch.last && branch.last < kEndOfLines && is_sound(branch.page);
}

void add_piece(std::vector<Piece>& pieces, const Piece& piece) {
  if (!pieces.empty()) {
    Piece& last = pieces.back();
    const bool follows = last.end() == piece.first && piece.first != stripe_of(piece.first) &&
                         last.version == piece.version && last.content == piece.content;
    if (follows &&
        (piece.content != Content::kData || (last.unit == piece.unit && last.slot + last.blocks() == piece.slot))) {
      last.more_blocks = static_cast<uint8_t>(last.more_blocks + piece.blocks());
      return;
    }
  }
  pieces.push_back(piece);
}

// The page's items that touch [from, end), up to `most`. Only those are validated, which keeps a lookup cheap.
template <class Item>
std::vector<Item> IndexReader::items_in(const Branch& branch, Lba from, Lba end, size_t most) const {
  const std::shared_ptr<const Bytes> page = archive_.read_unit(branch.page, pace_ == Pace::kScan ? kScanAheadBytes : 0);
  const std::span all(reinterpret_cast<const Item*>(page->data()), page->size() / sizeof(Item));
  bool sound = !all.empty() && all.size_bytes() == page->size() && stripes_of(all.front()).first == branch.first &&
               stripes_of(all.back()).second == branch.last;
  std::vector<Item> items;
  Lba least = branch.first;
  auto item =
      std::partition_point(all.begin(), all.end(), [&](const Item& each) { return stripes_of(each).second < from; });
  for (; sound && item != all.end() && stripes_of(*item).first < end && items.size() < most; ++item) {
    const auto [first, last] = stripes_of(*item);
    sound = is_sound(*item) && first >= std::exchange(least, last) && last >= from && last <= branch.last;
    items.push_back(*item);
  }
  if (!sound)
    throw archive_.bad_object(object_name(kPacks, branch.page.pack.value), "a page of the index is malformed");
  return items;
}

Lba IndexReader::next_stripe(Lba from, Lba end) const {
  for (const IndexRun& run : runs_) end = next_below(run.root, run.level, from, end);
  return end;
}

Lba IndexReader::next_below(const Branch& branch, uint64_t level, Lba from, Lba end) const {
  if (branch.last < from || branch.first >= end || from >= end) return end;
  if (branch.first >= from) return branch.first;
  if (level == 0) {
    const std::vector<Piece> next = items_in<Piece>(branch, from, end, 1);
    return next.empty() ? end : stripe_of(next.front().first);
  }
  const std::vector<Branch> next = items_in<Branch>(branch, from, end, 1);
  return next.empty() ? end : next_below(next.front(), level - 1, from, end);
}

std::vector<Piece> IndexReader::pieces_in(Lba stripe) const {
  std::vector<Piece> found;
  for (size_t i = runs_.size(); i-- > 0;) collect(runs_[i].root, runs_[i].level, stripe, found);
  std::ranges::stable_sort(found, std::greater(), &Piece::version);
  return found;
}

void IndexReader::collect(const Branch& branch, uint64_t level, Lba stripe, std::vector<Piece>& found) const {
  if (stripe < branch.first || stripe > branch.last) return;
  if (found.size() > kMostPiecesInStripe)
    throw archive_.bad_object(object_name(kPacks, branch.page.pack.value), "the index has too many versions");
  if (level == 0) {
    const std::vector<Piece> pieces = items_in<Piece>(branch, stripe, stripe + 1, SIZE_MAX);
    found.insert(found.end(), pieces.begin(), pieces.end());
    return;
  }
  for (const Branch& child : items_in<Branch>(branch, stripe, stripe + 1, SIZE_MAX))
    collect(child, level - 1, stripe, found);
}

}  // namespace logdisk::replica

#include "replica/run_writer.h"

#include <algorithm>
#include <cstddef>
#include <optional>
#include <span>
#include <tuple>
#include <utility>
#include <vector>

#include "engine/base/stripe_set.h"
#include "replica/index.h"

namespace logdisk::replica {

void RunWriter::add(std::span<const Piece> pieces) {
  pieces_ += pieces.size();
  for (const Piece& piece : pieces) {
    leaf_.push_back(piece);
    if (leaf_.size() == packs_.limits().page_items) write_leaf();
  }
}

std::optional<IndexRun> RunWriter::finish() {
  if (!leaf_.empty()) write_leaf();
  for (size_t level = 0; level < branches_.size(); ++level) {
    if (level + 1 == branches_.size() && branches_[level].size() == 1)
      return IndexRun{branches_[level].front(), level, pieces_};
    if (!branches_[level].empty()) write_branches(level);
  }
  return std::nullopt;
}

void RunWriter::write_leaf() {
  const std::vector<Piece> page = std::exchange(leaf_, {});
  add_branch(0, {stripe_of(page.front().first), stripe_of(page.back().first),
                 packs_.add_page(std::as_bytes(std::span(page)))});
}

void RunWriter::write_branches(size_t level) {
  const std::vector<Branch> page = std::exchange(branches_[level], {});
  add_branch(level + 1, {page.front().first, page.back().last, packs_.add_page(std::as_bytes(std::span(page)))});
}

void RunWriter::add_branch(size_t level, const Branch& branch) {
  if (level == branches_.size()) branches_.emplace_back();
  branches_[level].push_back(branch);
  if (branches_[level].size() == packs_.limits().page_items) write_branches(level);
}

std::optional<IndexRun> write_run(PackWriter& packs, std::vector<Piece> pieces) {
  std::ranges::sort(pieces, {},
                    [](const Piece& piece) { return std::tuple(stripe_of(piece.first), piece.version, piece.first); });
  RunWriter run(packs);
  std::vector<Piece> stripe;
  for (const Piece& piece : pieces) {
    if (!stripe.empty() && stripe_of(stripe.back().first) != stripe_of(piece.first)) run.add(std::exchange(stripe, {}));
    add_piece(stripe, piece);
  }
  run.add(stripe);
  return run.finish();
}

}  // namespace logdisk::replica

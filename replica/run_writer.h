// Builds a run of the index from the leaves up. One thread at a time may use it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "replica/format.h"
#include "replica/pack_writer.h"

namespace logdisk::replica {

class RunWriter {
 public:
  explicit RunWriter(PackWriter& packs) : packs_(packs) {}

  // Pieces must come in the order of their stripes.
  void add(std::span<const Piece> pieces);
  // Nothing if no piece was added. The run can be read once the PackWriter has finished too.
  std::optional<IndexRun> finish();

 private:
  void write_leaf();
  void write_branches(size_t level);
  void add_branch(size_t level, const Branch& branch);

  PackWriter& packs_;
  std::vector<Piece> leaf_;
  std::vector<std::vector<Branch>> branches_;  // For each level, those to its pages that have no parent yet.
  uint64_t pieces_ = 0;
};

// Writes pieces that are in any order as one run.
std::optional<IndexRun> write_run(PackWriter& packs, std::vector<Piece> pieces);

}  // namespace logdisk::replica

// One collection of a replica's dead data, in short steps between which the writer may add runs and points.
//
// It merges the runs into one, and so learns how much of each pack is needed. It removes the packs that have nothing,
// and copies out of the emptiest others. A copy is a new run over the old pieces. After an error, drop the object.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <utility>
#include <vector>

#include "engine/base/types.h"
#include "replica/archive.h"
#include "replica/format.h"
#include "replica/head.h"
#include "replica/pack_writer.h"
#include "replica/publisher.h"
#include "replica/run_writer.h"
#include "replica/sieve.h"

namespace logdisk::replica {

class Collector {
 public:
  [[nodiscard]] static bool is_due(const Publisher& publisher);

  // Everything that has been uploaded must have been published.
  explicit Collector(Publisher& publisher);

  // Returns false once it has finished.
  bool step();
  // How many of the head's first runs nobody else may merge.
  [[nodiscard]] size_t own_runs() const { return own_runs_; }

 private:
  struct Use {
    uint64_t bytes = 0;
    uint64_t blocks = 0;
  };
  enum class Phase { kMerging, kFinding, kCopying, kDone };

  void merge_some();
  void end_merging();
  void choose_victims(const std::map<uint64_t, uint64_t>& sizes, PackId held);
  void begin_batch();
  void find_some();
  void copy_some();
  void end_batch();
  void finish();
  void note_withheld(const std::map<uint64_t, uint64_t>& sizes, PackId held);
  void remove_packs(const std::map<uint64_t, uint64_t>& sizes);

  Publisher& publisher_;
  Head& head_;
  const Limits& limits_;
  const PackId last_old_pack_;
  const uint64_t doubt_;
  size_t own_runs_;
  Publisher::Withheld withheld_;
  Phase phase_ = Phase::kMerging;
  PackWriter packs_;

  Sieve sieve_;
  RunWriter merged_{packs_};
  std::map<PackId, Use> uses_;

  std::vector<std::pair<PackId, uint64_t>> victims_;  // With their sizes. The emptiest is last.
  std::map<uint64_t, uint64_t> batch_;                // The victims being copied from, and their sizes.
  Lba next_stripe_;
  std::vector<Piece> moving_;  // A piece of one block for each that the batch has.
  size_t moved_ = 0;
};

// Merges the newest runs from `first_run` on, if there are several of a like size. It takes a fraction of a second.
void merge_newest_runs(Archive& archive, Head& head, size_t first_run, PackWriter& packs);

}  // namespace logdisk::replica

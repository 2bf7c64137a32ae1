#include "replica/collector.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/stripe_set.h"
#include "engine/base/types.h"
#include "replica/archive.h"
#include "replica/fetch.h"
#include "replica/format.h"
#include "replica/head.h"
#include "replica/index.h"
#include "replica/names.h"

namespace logdisk::replica {
namespace {

// A collection begins when a fifth of what was live may have died, and leaves dead data of up to an eighth of the live.
constexpr uint64_t kLivePerDoubt = 5;
constexpr uint64_t kLivePerDead = 8;
// Each run costs a lookup a request or two.
constexpr size_t kMostRuns = 24;
constexpr size_t kLeastRunsToMerge = 4;
constexpr size_t kStripesPerStep = 256;

void replace_runs(Head& head, size_t first, size_t end, const std::optional<IndexRun>& run) {
  const auto after = head.runs.erase(head.runs.begin() + static_cast<ptrdiff_t>(first),
                                     head.runs.begin() + static_cast<ptrdiff_t>(end));
  if (run) head.runs.insert(after, *run);
}

}  // namespace

bool Collector::is_due(const Publisher& publisher) {
  const Head& head = publisher.head;
  return excess(head.ledger.doubt, publisher.withheld.bytes) >
             std::max(publisher.limits().least_doubt_bytes, head.ledger.live / kLivePerDoubt) ||
         head.runs.size() > kMostRuns;
}

Collector::Collector(Publisher& publisher)
    : publisher_(publisher),
      head_(publisher.head),
      limits_(publisher.limits()),
      last_old_pack_(publisher.last_pack()),
      doubt_(head_.ledger.doubt),
      own_runs_(head_.runs.size()),
      packs_(publisher.make_pack_writer()),
      sieve_(publisher.archive(), head_) {}

bool Collector::step() {
  switch (phase_) {
    case Phase::kMerging: merge_some(); break;
    case Phase::kFinding: find_some(); break;
    case Phase::kCopying: moved_ < moving_.size() ? copy_some() : end_batch(); break;
    case Phase::kDone: break;
  }
  return phase_ != Phase::kDone;
}

void Collector::merge_some() {
  for (size_t stripes = 0; stripes < std::min(kStripesPerStep, limits_.page_items); ++stripes) {
    const std::optional<std::vector<Piece>> pieces = sieve_.next();
    if (!pieces) return end_merging();
    merged_.add(*pieces);
    for (const Piece& piece : *pieces) {
      if (piece.content != Content::kData) continue;
      Use& use = uses_[piece.unit.pack];
      use.bytes += divide_up(piece.unit.bytes * piece.blocks(), piece.unit_blocks);
      use.blocks += piece.blocks();
    }
  }
}

void Collector::end_merging() {
  const std::optional<IndexRun> run = merged_.finish();
  head_.ledger.live = packs_.finish();
  for (const auto& [pack, use] : uses_) head_.ledger.live += use.bytes;
  replace_runs(head_, 0, own_runs_, run);
  own_runs_ = run ? 1 : 0;
  publisher_.publish();

  const PackId held = publisher_.sweep_heads();
  Archive& archive = publisher_.archive();
  const std::map<uint64_t, uint64_t> sizes = archive.link.list(kPacks);
  std::map<uint64_t, uint64_t> dead;
  head_.ledger.stored = 0;
  for (const auto& [number, size] : sizes) {
    head_.ledger.stored += size;
    if (const PackId pack{number}; pack > held && pack <= last_old_pack_ && !uses_.contains(pack)) dead[number] = size;
  }
  remove_packs(dead);
  for (const auto& [pack, use] : uses_) {
    if (!sizes.contains(pack.value)) throw archive.bad_object(object_name(kPacks, pack.value), "it is missing");
  }
  note_withheld(sizes, held);
  choose_victims(sizes, held);
  begin_batch();
}

void Collector::choose_victims(const std::map<uint64_t, uint64_t>& sizes, PackId held) {
  const auto dead_in = [&](const auto& pack) { return excess(pack.second, uses_.at(pack.first).bytes); };
  uint64_t dead = 0;
  for (auto use = uses_.upper_bound(held); use != uses_.end(); ++use)
    dead += dead_in(victims_.emplace_back(use->first, sizes.at(use->first.value)));
  std::ranges::stable_sort(victims_, {}, [&](const auto& pack) { return ratio(dead_in(pack), pack.second); });
  auto first = victims_.end();
  while (dead > head_.ledger.live / kLivePerDead) dead -= dead_in(*--first);
  victims_.erase(victims_.begin(), first);
}

void Collector::begin_batch() {
  batch_.clear();
  moving_ = {};
  moved_ = 0;
  next_stripe_ = {};
  for (uint64_t blocks = 0; !victims_.empty() && blocks < limits_.held_pieces; victims_.pop_back()) {
    batch_[victims_.back().first.value] = victims_.back().second;
    blocks += uses_.at(victims_.back().first).blocks;
  }
  phase_ = Phase::kFinding;
  if (batch_.empty()) finish();
}

void Collector::find_some() {
  const IndexReader index(publisher_.archive(), {head_.runs.front()}, IndexReader::Pace::kScan);
  for (size_t stripes = 0; stripes < kStripesPerStep; ++stripes) {
    const Lba stripe = index.next_stripe(next_stripe_, kEndOfLines);
    if (stripe == kEndOfLines) {
      std::ranges::stable_sort(moving_, {}, &Piece::unit);
      phase_ = Phase::kCopying;
      return;
    }
    for (const Piece& piece : index.pieces_in(stripe)) {
      if (piece.content != Content::kData || !batch_.contains(piece.unit.pack.value)) continue;
      for (Lba block = piece.first; block < piece.end(); ++block) moving_.push_back(piece.part(block, 1));
    }
    next_stripe_ = stripe + kStripeBlocks;
  }
}

void Collector::copy_some() {
  const std::span pieces = std::span(moving_).subspan(moved_, std::min(limits_.window_blocks, moving_.size() - moved_));
  std::ranges::stable_sort(pieces, {}, &Piece::first);
  const Blocks memory = make_passing_blocks(pieces.size());
  std::vector<Wanted> wanted;
  std::vector<Piece*> moved;
  for (Piece& piece : pieces) {
    wanted.push_back({piece, memory[moved.size()].data()});
    moved.push_back(&piece);
  }
  fetch_blocks(publisher_.archive(), std::move(wanted));
  packs_.add_blocks(moved, [&](size_t i) { return memory[i].data(); });
  moved_ += pieces.size();
}

void Collector::end_batch() {
  const std::optional<IndexRun> run = write_run(packs_, std::exchange(moving_, {}));
  head_.ledger.stored += packs_.finish();
  replace_runs(head_, own_runs_, own_runs_, run);
  own_runs_ += run ? 1 : 0;
  publisher_.publish();
  // A reader may have come since the victims were chosen.
  const PackId held = publisher_.sweep_heads();
  for (auto victim = batch_.begin(); victim != batch_.upper_bound(held.value); ++victim) uses_.erase({victim->first});
  note_withheld(batch_, held);
  batch_.erase(batch_.begin(), batch_.upper_bound(held.value));
  remove_packs(batch_);
  begin_batch();
}

// The doubt stays until now, so that a collection which is cut short is made again. Dead data that readers keep stays
// in doubt, so that another begins once they have gone.
void Collector::finish() {
  head_.ledger.doubt = head_.ledger.doubt - doubt_ + withheld_.bytes;
  publisher_.withheld = withheld_;
  publisher_.publish();
  phase_ = Phase::kDone;
}

void Collector::note_withheld(const std::map<uint64_t, uint64_t>& sizes, PackId held) {
  for (const auto& [number, size] : sizes) {
    const auto use = uses_.find({number});
    if (PackId{number} <= std::min(held, last_old_pack_))
      withheld_.bytes += excess(size, use == uses_.end() ? 0 : use->second.bytes);
  }
  withheld_.held = std::max(withheld_.held, held);
}

void Collector::remove_packs(const std::map<uint64_t, uint64_t>& sizes) {
  std::vector<std::string> names;
  for (const auto& [number, size] : sizes) {
    names.push_back(object_name(kPacks, number));
    head_.ledger.stored = excess(head_.ledger.stored, size);
  }
  publisher_.archive().link.remove(names);
}

void merge_newest_runs(Archive& archive, Head& head, size_t first_run, PackWriter& packs) {
  size_t first = head.runs.size();
  for (uint64_t pieces = 0; first > first_run; pieces += head.runs[--first].pieces) {
    const uint64_t next = head.runs[first - 1].pieces;
    if ((pieces > 0 && next > 2 * pieces) || pieces + next > 4 * packs.limits().held_pieces) break;
  }
  if (head.runs.size() - first < kLeastRunsToMerge) return;
  Sieve sieve(archive, head, first);
  RunWriter merged(packs);
  while (const std::optional<std::vector<Piece>> pieces = sieve.next()) merged.add(*pieces);
  replace_runs(head, first, head.runs.size(), merged.finish());
}

}  // namespace logdisk::replica

#include "replica/verify.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "engine/base/error.h"
#include "engine/base/types.h"
#include "replica/fetch.h"
#include "replica/format.h"
#include "replica/sieve.h"

namespace logdisk::replica {
namespace {

constexpr size_t kPiecesAtOnce = 1 << 17;

// Returns false if it met a bad object.
bool attempt(Verdict& verdict, const std::function<void()>& work) {
  try {
    work();
    return true;
  } catch (const Error& error) {
    if (error.code() != kObjectError) throw;
    const std::string problem(error.cause());
    if (verdict.problems.size() < Verdict::kMaxProblems && std::ranges::count(verdict.problems, problem) == 0)
      verdict.problems.push_back(problem);
    return false;
  }
}

// Returns false at the end of the index.
bool gather(Sieve& sieve, std::map<PackId, std::vector<Wanted>>& by_pack, Verdict& verdict) {
  for (size_t count = 0; count < kPiecesAtOnce;) {
    const std::optional<std::vector<Piece>> pieces = sieve.next();
    if (!pieces) return false;
    for (const Piece& piece : *pieces) {
      if (piece.content == Content::kLost) verdict.lost_blocks += piece.blocks();
      if (piece.content == Content::kData) by_pack[piece.unit.pack].push_back({piece, nullptr});
    }
    count += pieces->size() + 1;
  }
  return true;
}

// A few packs at a time, so that they are fetched in parallel and progress shows.
void verify_packs(Archive& archive, std::span<const std::vector<Wanted>> packs, Verdict& verdict) {
  std::vector<Wanted> all;
  for (const std::vector<Wanted>& pack : packs) all.insert(all.end(), pack.begin(), pack.end());
  if (attempt(verdict, [&] { fetch_blocks(archive, all); })) {
    for (const Wanted& each : all) verdict.verified_bytes += each.piece.blocks() * kBlockBytes;
  } else if (packs.size() > 1) {
    for (size_t i = 0; i < packs.size(); ++i) verify_packs(archive, packs.subspan(i, 1), verdict);
  }
}

}  // namespace

Verdict verify(Archive& archive, const Head& head, const Progress& progress) {
  Verdict verdict;
  uint64_t total = 0;
  for (const IndexRun& run : head.runs) total += run.pieces;
  uint64_t done = 0;
  Sieve sieve(archive, head);
  for (bool more = true; more;) {
    std::map<PackId, std::vector<Wanted>> by_pack;
    // Beyond a bad page, the index cannot say what is needed.
    if (!attempt(verdict, [&] { more = gather(sieve, by_pack, verdict); })) more = false;
    while (!by_pack.empty()) {
      std::vector<std::vector<Wanted>> packs;
      while (!by_pack.empty() && packs.size() < archive.link.width())
        done += packs.emplace_back(std::move(by_pack.extract(by_pack.begin()).mapped())).size();
      verify_packs(archive, packs, verdict);
      progress(done, std::max(done, total));
    }
  }
  return verdict;
}

}  // namespace logdisk::replica

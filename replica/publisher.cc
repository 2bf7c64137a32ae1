#include "replica/publisher.h"

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <map>
#include <string>
#include <utility>
#include <vector>

#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/host_name.h"
#include "engine/base/logging.h"
#include "engine/base/padded_text.h"
#include "replica/bytes.h"
#include "replica/format.h"
#include "replica/holds.h"
#include "replica/names.h"

namespace logdisk::replica {
namespace {

// It keeps up with the clock, so that a replica which has lost its newest heads does not name packs as it did before.
uint32_t next_term(uint32_t last, WallTime now) {
  // A clock that is far ahead must not use up the terms.
  constexpr int64_t kLatest = 0xF000'0000;
  const int64_t seconds = std::chrono::floor<std::chrono::seconds>(now).time_since_epoch().count();
  return std::max(last + 1, static_cast<uint32_t>(std::clamp<int64_t>(seconds, 0, kLatest)));
}

PackId last_held(const std::vector<ListedHold>& holds) {
  PackId held;
  for (const auto& [id, hold] : holds) held = std::max(held, hold.head == 0 ? PackId{UINT64_MAX} : hold.last_pack);
  return held;
}

// Keys that may not delete must not keep the data from going up.
void warn_if_refused(const std::function<void()>& tidying) try { tidying(); } catch (const Error& error) {
  if (error.code() != EREMOTEIO) throw;
  log(LogLevel::kWarning, error.what());
}

}  // namespace

bool Publisher::claim(Head newest, uint64_t writer) {
  head = std::move(newest);
  Ledger& ledger = head.ledger;
  ++ledger.number;
  ledger.term = next_term(ledger.term, archive_.link.clock().wall());
  last_pack_ = {uint64_t{ledger.term} << 32};
  if (std::exchange(ledger.writer, writer) != writer) {
    std::shift_right(ledger.fences.begin(), ledger.fences.end(), 1);
    ledger.fences.front() = ledger.number;
  }
  set_text(ledger.host, host_name());
  const std::string name = object_name(kHeads, ledger.number);
  const Bytes bytes = archive_.seal_head(head);
  if (!archive_.link.put_new(name, bytes)) return false;
  fenced_ = archive_.link.refuses_again(name, bytes);
  published_(head);
  return true;
}

void Publisher::publish() {
  // The next best thing, which fails only if two writers look at the same moment.
  if (!fenced_) require_newest();
  // If the last head has gone, so may the packs that the next one names.
  if (fenced_ && !archive_.link.get(object_name(kHeads, head.ledger.number), {0, 1})) throw displaced();
  ++head.ledger.number;
  if (!archive_.link.put_new(object_name(kHeads, head.ledger.number), archive_.seal_head(head))) throw displaced();
  published_(head);
}

std::map<uint64_t, uint64_t> Publisher::list_heads() {
  std::map<uint64_t, uint64_t> heads = archive_.link.list(kHeads);
  if (heads.empty() || heads.rbegin()->first != head.ledger.number) throw displaced();
  return heads;
}

void Publisher::remove_orphans() {
  warn_if_refused([&] {
    const std::map<uint64_t, uint64_t> sizes = archive_.link.list(kPacks);
    if (sizes.upper_bound(head.last_pack().value) == sizes.end()) return;
    std::vector<std::string> names;
    const PackId needed = std::max(head.last_pack(), sweep_heads());
    for (auto pack = sizes.upper_bound(needed.value); pack != sizes.end() && pack->first <= last_pack_.value; ++pack)
      names.push_back(object_name(kPacks, pack->first));
    archive_.link.remove(names);
  });
}

void Publisher::sweep_if_due() {
  if (head.ledger.number - head.ledger.swept < limits_.heads_per_sweep) return;
  warn_if_refused([&] { sweep_heads(); });
  head.ledger.swept = head.ledger.number;
}

void Publisher::look_for_holds() {
  if (withheld.bytes > 0 && last_held(list_holds(archive_)) < withheld.held) withheld = {};
}

PackId Publisher::sweep_heads() {
  std::map<uint64_t, uint64_t> heads = list_heads();
  std::vector<std::string> names;
  const std::vector<ListedHold> holds = list_holds(archive_, &names);
  for (const auto& [id, hold] : holds) {
    if (hold.head == 0) heads.clear();
    heads.erase(hold.head);
  }
  const PackId held = last_held(holds);
  if (held < withheld.held) withheld = {};
  heads.erase(head.ledger.number);
  for (const uint64_t fence : head.ledger.fences) heads.erase(fence);
  for (const auto& [number, size] : heads) names.push_back(object_name(kHeads, number));
  archive_.link.remove(names);
  head.ledger.swept = head.ledger.number;
  return held;
}

Error Publisher::displaced() const {
  return {kNotOurs, "the replica '{}' has been changed by another writer, or removed; see `logdisk replica list`",
          archive_.link.source().location};
}

}  // namespace logdisk::replica

#include "replica/holds.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <cstdint>
#include <exception>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/host_name.h"
#include "engine/base/logging.h"
#include "engine/base/padded_text.h"
#include "engine/base/types.h"
#include "replica/bucket.h"
#include "replica/bytes.h"
#include "replica/format.h"
#include "replica/names.h"
#include "replica/sealer.h"

namespace logdisk::replica {
namespace {

constexpr std::chrono::hours kLifetime(24);
constexpr std::chrono::hours kRenewal(1);
constexpr uint64_t kMaxHoldBytes = 4 * kKiB;

int64_t next_expiry(Clock& clock) { return (clock.wall() + kLifetime).time_since_epoch().count(); }

void put_hold(Archive& archive, uint64_t id, const HoldItem& item) {
  Bytes sealed;
  archive.sealer()->seal(bytes_of(item), {Sealer::Place::kHold, id}, sealed);
  archive.link.put(object_name(kHolds, id), sealed);
}

void remove_hold(Link& link, uint64_t id) { link.remove(std::array{object_name(kHolds, id)}); }

void set_holder(HoldItem& item, const std::string& holder) {
  set_text(item.holder, fmt::format("{}: {}", host_name(), holder));
}

}  // namespace

std::vector<ListedHold> list_holds(Archive& archive, std::vector<std::string>* expired) {
  std::vector<ListedHold> holds;
  for (const auto& [id, size] : archive.link.list(kHolds)) {
    const std::optional<Bytes> sealed = archive.link.get(object_name(kHolds, id), {0, kMaxHoldBytes});
    if (!sealed) continue;
    HoldItem item{};
    set_text(item.holder, "a damaged hold");
    succeeds([&, number = id] {
      const Bytes plain = archive.sealer()->open(*sealed, {Sealer::Place::kHold, number}, sizeof item);
      ByteSpan rest(plain);
      item = take_item<HoldItem>(rest);
    });
    if (item.expires == 0 || as_time(item.expires) > archive.link.clock().wall()) {
      holds.push_back({id, item});
    } else if (expired != nullptr) {
      expired->push_back(object_name(kHolds, id));
    }
  }
  return holds;
}

void put_lasting_hold(Archive& archive, uint64_t id, const Head& head, const std::string& holder) {
  HoldItem item{head.ledger.number, head.last_pack()};
  set_holder(item, holder);
  put_hold(archive, id, item);
}

bool has_hold(Link& link, uint64_t id) { return link.get(object_name(kHolds, id), {0, 1}).has_value(); }

void remove_lasting_hold(Link& link, uint64_t id) {
  if (has_hold(link, id)) return remove_hold(link, id);
  if (link.list(kHeads).empty()) throw Error(ENOENT, "there is no replica at '{}'", link.source().location);
}

// The first head only finds the key.
HeldHead::HeldHead(Archive& archive) : archive_(archive), head_(archive.require_newest_head()), id_(random_id()) {}

// Since it delegates, the destructor removes the hold if this fails.
HeldHead::HeldHead(Archive& archive, const std::string& holder) : HeldHead(archive) {
  item_.expires = next_expiry(archive.link.clock());
  set_holder(item_, holder);
  placed_ = put();
  if (!placed_) return;
  head_ = archive.require_newest_head();
  item_.head = head_.ledger.number;
  item_.last_pack = head_.last_pack();
  put();  // If objects cannot be replaced, the first stays, and keeps everything.
}

HeldHead::~HeldHead() {
  try {
    if (placed_) remove_hold(archive_.link, id_);
  } catch (const std::exception& error) {
    log(LogLevel::kWarning, fmt::format("the replica's '{}' is left, and delays collection: {}",
                                        archive_.link.describe(object_name(kHolds, id_)), error.what()));
  }
}

void HeldHead::renew() {
  if (!placed_ || archive_.link.clock().elapsed() - renewed_ < kRenewal) return;
  item_.expires = next_expiry(archive_.link.clock());
  put();
}

void HeldHead::require_placed() const {
  if (placed_) return;
  throw Error(
      EACCES,
      "a lazy restore must write a hold in the replica, to keep what it needs: {}; allow that, or leave out --lazy",
      refusal_);
}

bool HeldHead::put() try {
  renewed_ = archive_.link.clock().elapsed();
  put_hold(archive_, id_, item_);
  return true;
} catch (const Error& error) {
  if (error.code() == kPassingError || error.code() == ECANCELED) throw;
  refusal_ = error.cause();
  return false;
}

}  // namespace logdisk::replica

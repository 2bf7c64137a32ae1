#include "replica/holds.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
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

void remove_hold(Archive& archive, uint64_t id) { archive.link.remove(std::array{object_name(kHolds, id)}); }

// The first head only finds the key.
HeldHead::HeldHead(Archive& archive)
    : archive_(archive), head_(archive.require_newest_head()), id_(random_id()), lasting_id_(random_id()) {}

// Since it delegates, the destructor removes the hold if this fails.
HeldHead::HeldHead(Archive& archive, const std::string& holder) : HeldHead(archive) {
  item_.expires = next_expiry(archive.link.clock());
  set_text(item_.holder, fmt::format("{}: {}", host_name(), holder));
  try {
    put();
  } catch (const Error& error) {
    if (error.code() == kPassingError || error.code() == ECANCELED) throw;
    refusal_ = error.cause();
    return;
  }
  placed_ = true;
  head_ = archive.require_newest_head();
  item_.head = head_.ledger.number;
  item_.last_pack = head_.last_pack();
  put();
}

HeldHead::~HeldHead() {
  try {
    if (placed_) remove_hold(archive_, id_);
  } catch (const std::exception& error) {
    log(LogLevel::kWarning, fmt::format("the replica's '{}' is left, and delays collection: {}",
                                        archive_.link.describe(object_name(kHolds, id_)), error.what()));
  }
}

void HeldHead::renew() {
  if (!placed_ || item_.expires == 0 || archive_.link.clock().elapsed() - renewed_ < kRenewal) return;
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

void HeldHead::make_lasting() {
  // Under a new name, which no late copy of an earlier request can overwrite.
  const uint64_t passing = std::exchange(id_, lasting_id_);
  item_.expires = 0;
  put();
  remove_hold(archive_, passing);
}

void HeldHead::put() {
  Bytes sealed;
  archive_.sealer()->seal(bytes_of(item_), {Sealer::Place::kHold, id_}, sealed);
  archive_.link.put(object_name(kHolds, id_), sealed);
  renewed_ = archive_.link.clock().elapsed();
}

}  // namespace logdisk::replica

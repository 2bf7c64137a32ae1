#include "disk/replica_healer.h"

#include <fmt/core.h>

#include <array>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/mutex.h"
#include "engine/base/stripe_set.h"
#include "replica/edition_reader.h"
#include "replica/fetch.h"
#include "replica/format.h"
#include "replica/index.h"
#include "replica/link.h"

namespace logdisk {
namespace {

// A client is waiting, so the replica gets only this long.
constexpr std::chrono::seconds kHealingDeadline(10);
// After an outage, reads of damaged blocks fail at once for this long.
constexpr std::chrono::seconds kHealingRest(10);
// A run of blocks that the replica lacks asks for a newer head only this often, unless the image has sent one.
constexpr std::chrono::milliseconds kHeadLifetime(100);
constexpr size_t kMostLinesTried = 8;

}  // namespace

bool ReplicaHealer::find_copy(const Wanted& wanted, Block& copy, const std::function<bool()>& is_right) {
  const MutexLock lock(mutex_);
  if (clock_.elapsed() < resting_until_) return false;
  try {
    if (!archive_) archive_ = std::make_unique<replica::Archive>(source_, clock_, replica::Link::Limits{.tries = 3});
    archive_->link.set_deadline(clock_.elapsed() + kHealingDeadline);
    try {
      if (head_ && look_up(wanted, copy, is_right)) return true;
      const bool is_last_sent = head_ && head_->ledger.mark == wanted.marks.newest;
      if (is_last_sent && clock_.elapsed() - head_read_ < kHeadLifetime) return false;
    } catch (const Error& error) {
      // What an old head names may have been collected.
      if (error.code() != replica::kObjectError) throw;
    }
    head_ = archive_->require_newest_head();
    head_read_ = clock_.elapsed();
    return look_up(wanted, copy, is_right);
  } catch (const Error& error) {
    // Only verifying can tell damage from an object that was collected since no point needs it.
    const bool is_bad_object = error.code() == replica::kObjectError;
    if (!is_bad_object) resting_until_ = clock_.elapsed() + kHealingRest;
    log(LogLevel::kWarning,
        is_bad_object ? fmt::format("a damaged block cannot be healed: {}; run `logdisk replica verify` on the image",
                                    error.cause())
                      : fmt::format("a damaged block cannot be healed: {}", error.what()));
    return false;
  }
}

bool ReplicaHealer::look_up(const Wanted& wanted, Block& copy, const std::function<bool()>& is_right) {
  // The lines from before a repair or a takeover may have it too.
  size_t tried = 0;
  for (size_t i = head_->lines.size(); i-- > 0 && tried < kMostLinesTried;) {
    const replica::Line& line = head_->lines[i];
    const bool is_current = line.volume == wanted.volume && wanted.birth <= line.sent;
    if (line.name != wanted.name || (!is_current && replica::takes_versions(line))) continue;
    if (wanted.has_weak_checksum && (!is_current || !wanted.marks.has(head_->ledger.mark))) continue;
    ++tried;
    const replica::EditionReader reader(*archive_, *head_, {line.id, wanted.death - 1},
                                        replica::IndexReader::Pace::kLookUp);
    const replica::Piece piece = reader.look(stripe_of(wanted.block))[wanted.block.value % kStripeBlocks];
    copy = {};
    if (piece.content == replica::Content::kData) replica::fetch_blocks(*archive_, {{piece, copy.data()}});
    if (is_right()) return true;
  }
  return false;
}

}  // namespace logdisk

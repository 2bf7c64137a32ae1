#include "disk/replica_healer.h"

#include <fmt/core.h>

#include <array>
#include <chrono>
#include <cstdint>
#include <memory>
#include <span>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/mutex.h"
#include "engine/format/checksum.h"
#include "replica/edition_reader.h"
#include "replica/format.h"
#include "replica/index.h"
#include "replica/link.h"

namespace logdisk {
namespace {

// A client is waiting, so the replica gets only this long.
constexpr std::chrono::seconds kHealingDeadline(10);
// After an outage, reads of damaged blocks fail at once for this long.
constexpr std::chrono::seconds kHealingRest(10);
// A run of blocks that the replica lacks asks for a newer head only this often.
constexpr std::chrono::milliseconds kHeadLifetime(100);

}  // namespace

uint64_t image_tag(uint64_t image_id) {
  const std::array words{image_id, ~image_id};
  return hash_of(std::as_bytes(std::span(words)));
}

bool ReplicaHealer::find_copy(const Wanted& wanted, Block& copy) {
  const MutexLock lock(mutex_);
  if (clock_.elapsed() < resting_until_) return false;
  try {
    if (!archive_) archive_ = std::make_unique<replica::Archive>(source_, clock_, replica::Link::Limits{.tries = 3});
    archive_->link.set_deadline(clock_.elapsed() + kHealingDeadline);
    try {
      if (head_ && look_up(wanted, copy)) return true;
      if (head_ && clock_.elapsed() - head_read_ < kHeadLifetime) return false;
    } catch (const Error& error) {
      // What an old head names may have been collected.
      if (error.code() != replica::kObjectError) throw;
    }
    head_ = archive_->require_newest_head();
    head_read_ = clock_.elapsed();
    return look_up(wanted, copy);
  } catch (const Error& error) {
    if (error.code() != replica::kObjectError) resting_until_ = clock_.elapsed() + kHealingRest;
    log(LogLevel::kWarning, fmt::format("a damaged block cannot be healed: {}", error.what()));
    return false;
  }
}

bool ReplicaHealer::look_up(const Wanted& wanted, Block& copy) {
  const replica::Line* line = head_->line_of(wanted.volume);
  if (head_->ledger.image != image_ || line == nullptr || wanted.birth > line->sent) return false;
  if (wanted.marks && !wanted.marks->has(head_->ledger.mark)) return false;
  const replica::Edition edition{line->id, wanted.death - 1};
  replica::EditionReader(*archive_, *head_, edition, replica::IndexReader::Pace::kLookUp)
      .read(wanted.block, {&copy, 1});
  return true;
}

}  // namespace logdisk

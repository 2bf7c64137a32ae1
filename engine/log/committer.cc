#include "engine/log/committer.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstring>
#include <new>
#include <utility>

#include "engine/base/error.h"
#include "engine/base/headway.h"
#include "engine/base/logging.h"
#include "engine/format/checksum.h"

namespace logdisk {
namespace {

// Twice the largest atomic write. After more than this without a flush, the store has most of it already.
constexpr uint64_t kMostCommitBlocks = 8 * kMiB / kBlockBytes;
// This bounds what is lost with the device. The log thread keeps a store that works within two seconds.
constexpr Duration kMostLag = std::chrono::seconds(5);

void require_head(LogDevice& device, const DeviceHead& expected) {
  Block found;
  device.read(0, {&found, 1});
  if (std::memcmp(found.data(), &expected, sizeof expected) != 0) {
    throw Error(EIO, "it was overwritten by another program");
  }
}

}  // namespace

void Committer::start(LogDevice& device, const DeviceHead& head, Sequence stored) {
  capacity_ = std::min(kMostCommitBlocks, head.zone_blocks);
  filling_ = make_bulk_blocks(capacity_);
  writing_ = make_bulk_blocks(capacity_);
  head_ = head;
  stored_ = stored;
  device_ = &device;
}

void Committer::fail(const std::exception& cause) noexcept {
  device_ = nullptr;
  // Short enough to need no allocation.
  failure_ = "out of memory";
  try {
    if (code_of(cause) != ENOMEM) failure_ = cause.what();
    log(LogLevel::kError,
        fmt::format("the log device has failed: {}; flushes now wait for the store, until a restart", failure_));
  } catch (const std::bad_alloc&) {
    return;
  }
}

void Committer::add(const Summary& record, const std::byte* data) noexcept {
  if (!is_active()) return;
  if (filled_ + 2 > capacity_) {
    dropped_ = added_.record();
    forget_pieces();
  }
  if (open_ == nullptr || open_->position.sequence != record.position.sequence) {
    open_ = &filling_[filled_++].as<Piece>();
    *open_ = {.position = record.position,
              .run = record.run,
              .first_entry = static_cast<uint16_t>(record.entry_count - 1),
              .entries_before = static_cast<uint16_t>(added_.entries())};
  }
  open_->entries[open_->entry_count++] = record.used_entries().back();
  added_ = open_->end();
  if (data == nullptr) return;
  std::memcpy(filling_[filled_++].data(), data, kBlockBytes);
  ++open_->data_blocks;
}

void Committer::note_stored(Sequence record) noexcept {
  stored_ = record;
  while (!backlog_.empty() && backlog_.front().record <= record) backlog_.pop_front();
  if (added_.record() <= record) forget_pieces();
}

bool Committer::commit(Lock& lock) {
  const LogMark target = added_;
  const auto is_durable = [&] { return target <= committed_ || target.record() <= stored_; };
  if (!is_active()) return false;
  while (is_active() && !is_durable() && answered_ < target) {
    if (groups_.running() && target <= leading_) {
      groups_.join_running(lock, Asker::kClient);
    } else {
      groups_.join_next(lock, Asker::kClient, [&]() REQUIRES(engine_lock) { lead(lock); });
    }
  }
  return is_durable();
}

uint64_t Committer::used_blocks() const {
  uint64_t blocks = 0;
  for (const Backlog& part : backlog_) blocks += part.blocks;
  return blocks;
}

void Committer::lead(Lock& lock) {
  leading_ = added_;
  if (const std::span<Block> pieces = unstored_pieces(); is_active() && !pieces.empty()) {
    try {
      if (may_commit() && find_room(pieces.size())) {
        write(lock, pieces);
      } else {
        ++stats_.passed_on;
      }
    } catch (const std::exception& cause) {
      fail(cause);
    }
  }
  answered_ = leading_;
}

std::span<Block> Committer::unstored_pieces() const {
  std::span<Block> pieces(filling_.get(), filled_);
  while (!pieces.empty() && pieces[0].as<Piece>().position.sequence <= stored_) {
    pieces = pieces.subspan(1 + pieces[0].as<Piece>().data_blocks);
  }
  return pieces;
}

bool Committer::may_commit() const {
  return dropped_ <= stored_ && added_.record() - stored_ <= kMostCommittedRecords && lag() < kMostLag;
}

// Changes zones as soon as the other is free, which keeps short what recovery must search.
bool Committer::find_room(uint64_t blocks) {
  if (Zone& other = zones_[1 - zone_]; other.last <= stored_) {
    other = {};
    zone_ = 1 - zone_;
  }
  return zones_[zone_].used + blocks <= head_.zone_blocks;
}

void Committer::write(Lock& lock, std::span<Block> pieces) {
  const Sequence record = leading_.record();
  if (backlog_.empty() || backlog_.back().record != record) backlog_.push_back({record, clock_.elapsed()});
  backlog_.back().blocks += pieces.size();
  const uint64_t offset = zones_[zone_].used;
  zones_[zone_] = {offset + pieces.size(), record};
  const uint64_t place = head_.zone_start(zone_) + offset;
  std::swap(filling_, writing_);
  forget_pieces();
  {
    const Sequence stored = stored_;
    LogDevice& device = *device_;
    const Unlocked unlocked(lock);
    for (size_t i = 0; i < pieces.size(); i += 1 + pieces[i].as<Piece>().data_blocks) {
      auto& piece = pieces[i].as<Piece>();
      piece.stored = stored;
      piece.committed = committed_;
      seal(pieces[i], kPieceMagic, head_.key());
    }
    // Once for each turn of a zone, since commits under another head would never be found.
    if (offset == 0) require_head(device, head_);
    device.write(place, pieces);
    headway::note();
  }
  committed_ = leading_;
  ++stats_.commits;
  stats_.written_blocks += pieces.size();
}

void Committer::forget_pieces() {
  filled_ = 0;
  open_ = nullptr;
}

}  // namespace logdisk

// Makes clients' flushes durable on the log device, so that the store gets only whole records, later.
//
// Each entry that is staged is also copied into a piece. A commit writes the pieces since the last one, and
// recovery/committed_tail.h makes records of them again. The device is only a short cut: whenever a commit is not
// possible, the caller flushes the store instead. The engine's lock guards everything.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <exception>
#include <span>
#include <string>

#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/format/commit_format.h"
#include "engine/format/format.h"
#include "engine/log/group_commit.h"
#include "engine/store/log_device.h"

namespace logdisk {

class Committer {
 public:
  // Since the image was opened.
  struct Stats {
    uint64_t commits = 0;
    uint64_t written_blocks = 0;
    uint64_t passed_on = 0;  // Commits that were left to the store, although the device worked.
  };

  explicit Committer(Clock& clock) : clock_(clock), groups_(clock) {}

  // Commits to `device`, whose head is `head`, from now on. Every record so far must be durable in the store.
  void start(LogDevice& device, const DeviceHead& head, Sequence stored);
  // Ends the use of the device.
  void fail(const std::exception& cause) noexcept;

  // Copies the last entry of `record`. `data` is the block of a kWrite entry, and otherwise null.
  void add(const Summary& record, const std::byte* data) noexcept;
  // Call when every record up to this one is durable in the store.
  void note_stored(Sequence record) noexcept;
  // Makes every entry so far durable, on the device or the store, unless it returns false.
  [[nodiscard]] bool commit(Lock& lock) REQUIRES(engine_lock);

  [[nodiscard]] bool is_active() const { return device_ != nullptr; }
  // Why the device is no longer used, or empty.
  [[nodiscard]] const std::string& failure() const { return failure_; }
  // The blocks of the device that hold what the store lacks, and the age of the oldest of them.
  [[nodiscard]] uint64_t used_blocks() const;
  [[nodiscard]] Duration lag() const { return backlog_.empty() ? Duration{} : clock_.elapsed() - backlog_[0].time; }
  [[nodiscard]] const Stats& stats() const { return stats_; }

 private:
  struct Zone {
    uint64_t used = 0;
    Sequence last;  // The zone may be reused once the store has this record.
  };
  // The commits that ended in one record.
  struct Backlog {
    Sequence record;
    Duration time;  // Of the first.
    uint64_t blocks = 0;
  };

  void lead(Lock& lock) REQUIRES(engine_lock);
  [[nodiscard]] std::span<Block> unstored_pieces() const;
  [[nodiscard]] bool may_commit() const;
  bool find_room(uint64_t blocks);
  void write(Lock& lock, std::span<Block> pieces) REQUIRES(engine_lock);
  void forget_pieces();

  Clock& clock_;
  GroupCommit groups_;
  LogDevice* device_ = nullptr;
  DeviceHead head_{};
  std::string failure_;
  Stats stats_;

  // Pieces are added to one buffer while the other is written.
  Blocks filling_;
  Blocks writing_;
  uint64_t capacity_ = 0;
  uint64_t filled_ = 0;
  Piece* open_ = nullptr;

  LogMark added_{};
  LogMark leading_{};    // What the running commit covers.
  LogMark answered_{};   // What the last commit covered, whether it succeeded or not.
  LogMark committed_{};  // Where the last write to the device ended.
  Sequence stored_;
  Sequence dropped_;  // The last record of which a piece did not fit in the buffer.

  std::array<Zone, 2> zones_{};
  size_t zone_ = 0;
  std::deque<Backlog> backlog_;
};

}  // namespace logdisk

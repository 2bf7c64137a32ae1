// Puts off the blocks of a backup that are scattered in the store, to read many together in the store's order.
// The target then gets them out of order, which costs it time too. So this is done only if the store is slow.
#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <functional>
#include <span>
#include <utility>

#include "cli/backup_source.h"
#include "control/session.h"
#include "engine/base/clock.h"
#include "engine/base/types.h"

namespace logdisk {

class BackupOrder {
 public:
  explicit BackupOrder(BackupSource& source) : source_(source) {}

  // How much to read at a time. The first read is short, since it may be slow.
  [[nodiscard]] uint64_t batch_bytes() const { return has_read_ ? kMaxReadBytes : kMiB; }
  // Tells it how long `bytes` took to read in the disk's order.
  void note_read(uint64_t bytes, Duration took);
  // Takes ranges as BackupSource::read() does. Returns false if they should be read at once.
  bool put_off(std::span<const ByteRange> ranges);
  [[nodiscard]] bool is_slow() const { return slow_; }
  [[nodiscard]] bool is_full() const { return blocks_.size() >= kMostBlocks; }
  [[nodiscard]] uint64_t bytes() const { return blocks_.size() * kBlockBytes; }
  // Calls `read` with all that was put off, as many ranges at a time as BackupSource::read() takes.
  void drain(const std::function<void(std::span<const ByteRange>)>& read);

 private:
  // 16 GiB of blocks, whose list takes 64 MiB.
  static constexpr size_t kMostBlocks = 4 * kMiB;

  BackupSource& source_;
  bool has_read_ = false;
  bool slow_ = false;
  std::deque<std::pair<Pba, Lba>> blocks_;
};

}  // namespace logdisk

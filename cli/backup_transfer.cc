#include "cli/backup_transfer.h"

#include <fmt/core.h>

#include <algorithm>
#include <cstddef>
#include <cstring>
#include <iterator>
#include <set>
#include <span>
#include <utility>
#include <vector>

#include "cli/backup_order.h"
#include "cli/terminal.h"
#include "control/session.h"
#include "engine/base/block.h"
#include "engine/base/byte_ranges.h"
#include "engine/base/clock.h"
#include "engine/base/logging.h"
#include "engine/base/types.h"
#include "engine/base/units.h"

namespace logdisk {
namespace {

class Transfer {
 public:
  Transfer(BackupSource& source, BackupTarget& target, bool writing)
      : source_(source), target_(target), writing_(writing), bar_(writing ? "backing up" : "verifying") {}

  Transferred copy() {
    source_.for_each_change([&](const Extent& extent) {
      extent.has_data ? fetch(extent.offset, extent.bytes)
                      : change(Verdict::kZero, extent.offset, extent.bytes, nullptr);
    });
    flush();
    catch_up();
    return result_;
  }

  Transferred compare(bool by_checksum) {
    held_ = make_blocks(kMaxReadBytes / kBlockBytes);
    uint64_t done = 0;
    source_.for_each_change([&](const Extent& extent) {
      for (const uint64_t end = extent.offset + extent.bytes; done < end; done += kMaxReadBytes) {
        const uint64_t next = extent.has_data ? done : target_.skip_zeroes(done, end);
        done = next == end ? end : next / kBlockBytes * kBlockBytes;
        if (done == end) return;
        compare_window(done, std::min(kMaxReadBytes, source_.size() - done), by_checksum);
      }
    });
    catch_up();
    return result_;
  }

 private:
  enum class Verdict { kSame, kDamaged, kZero, kWrite };

  void compare_window(uint64_t offset, uint64_t bytes, bool by_checksum) {
    const std::span blocks(held_.get(), divide_up(bytes, kBlockBytes));
    blocks.back() = {};
    target_.read(offset, std::as_writable_bytes(blocks).first(bytes));
    held_offset_ = offset;
    // A block that fails its checksum differs, so it can be put off and then written without a comparison.
    const bool sorts = writing_ && order_.is_slow();
    const std::vector<bool> sound =
        by_checksum || sorts ? source_.verify(offset, blocks) : std::vector<bool>(blocks.size());
    const auto fetch_those = [&](bool passed) {
      may_put_off_ = sorts && !passed;
      for (uint64_t within = 0; within < bytes; within += kBlockBytes) {
        if (sound[within / kBlockBytes] == passed) fetch(offset + within, std::min(kBlockBytes, bytes - within));
      }
      flush();
    };
    fetch_those(false);
    if (!by_checksum) fetch_those(true);
    reached_ = offset + bytes;
    show_progress();
  }

  // Gathers ranges into few requests.
  void fetch(uint64_t offset, uint64_t bytes) {
    while (bytes > 0) {
      if (ranges_.size() == kMaxReadRanges || gathered_ == order_.batch_bytes()) flush();
      const uint64_t taken = std::min(bytes, order_.batch_bytes() - gathered_);
      add_range(ranges_, offset, taken);
      gathered_ += taken;
      offset += taken;
      bytes -= taken;
    }
  }

  void flush() {
    if (ranges_.empty()) return;
    if (!may_put_off_ || !order_.put_off(ranges_)) order_.note_read(gathered_, read_and_settle(ranges_));
    reached_ = ranges_.back().offset + ranges_.back().bytes;
    show_progress();
    ranges_.clear();
    gathered_ = 0;
    if (order_.is_full()) catch_up();
  }

  void catch_up() {
    // These blocks lie outside the window of the target that is held.
    Blocks held = std::move(held_);
    order_.drain([&](std::span<const ByteRange> ranges) {
      read_and_settle(ranges);
      show_progress();
    });
    held_ = std::move(held);
  }

  void show_progress() { bar_.show(excess(reached_, order_.bytes()), source_.size()); }

  // Returns how long the reading took.
  Duration read_and_settle(std::span<const ByteRange> ranges) {
    const Duration start = Clock().elapsed();
    const BackupSource::Data data = source_.read(ranges);
    const Duration took = Clock().elapsed() - start;
    std::span rest(data.bytes);
    for (const auto& [offset, bytes] : ranges) {
      settle(offset, rest.first(bytes), data.damaged);
      rest = rest.subspan(bytes);
    }
    return took;
  }

  // Acts on each run of blocks that have the same verdict.
  void settle(uint64_t offset, std::span<const std::byte> data, const std::set<uint64_t>& damaged) {
    const auto verdict_at = [&](uint64_t within) {
      if (damaged.contains(offset + within)) return Verdict::kDamaged;
      return judge(offset + within, data.subspan(within, std::min<uint64_t>(kBlockBytes, data.size() - within)));
    };
    for (uint64_t start = 0, end = 0; start < data.size(); start = end) {
      const Verdict verdict = verdict_at(start);
      do {
        end = std::min<uint64_t>(end + kBlockBytes, data.size());
      } while (end < data.size() && verdict_at(end) == verdict);
      change(verdict, offset + start, end - start, &data[start]);
    }
  }

  [[nodiscard]] Verdict judge(uint64_t offset, std::span<const std::byte> block) const {
    if (held_ && std::memcmp(&held_[(offset - held_offset_) / kBlockBytes], block.data(), block.size()) == 0) {
      return Verdict::kSame;
    }
    return block.size() == kBlockBytes && is_zero_block(block.data()) ? Verdict::kZero : Verdict::kWrite;
  }

  void change(Verdict verdict, uint64_t offset, uint64_t bytes, const std::byte* data) {
    if (verdict == Verdict::kSame) return;
    if (verdict == Verdict::kDamaged) {
      result_.damaged.add(offset, bytes);
    } else if (!writing_) {
      result_.differing.add(offset, bytes);
    } else if (verdict == Verdict::kZero) {
      target_.zero(offset, bytes);
      result_.zeroed_bytes += bytes;
    } else {
      target_.write(offset, {data, bytes});
      result_.copied_bytes += bytes;
    }
  }

  BackupSource& source_;
  BackupTarget& target_;
  const bool writing_;
  ProgressBar bar_;
  BackupOrder order_{source_};
  bool may_put_off_ = true;
  uint64_t reached_ = 0;
  std::vector<ByteRange> ranges_;
  uint64_t gathered_ = 0;
  Blocks held_;  // While comparing: the target's contents from held_offset_.
  uint64_t held_offset_ = 0;
  Transferred result_;
};

}  // namespace

void RangeList::add(uint64_t offset, uint64_t length) {
  bytes += length;
  auto added = first.insert(std::ranges::upper_bound(first, offset, {}, &ByteRange::offset), {offset, length});
  const auto join_next = [this](auto range) {
    const auto next = std::next(range);
    if (next == first.end() || range->offset + range->bytes != next->offset) return;
    range->bytes += next->bytes;
    first.erase(next);
  };
  join_next(added);
  if (added != first.begin()) join_next(std::prev(added));
  if (first.size() > kMostListed) first.pop_back();
}

Transferred copy_changes(BackupSource& source, BackupTarget& target) { return Transfer(source, target, true).copy(); }

Transferred copy_differences(BackupSource& source, BackupTarget& target) {
  return Transfer(source, target, true).compare(false);
}

Transferred find_differences(BackupSource& source, BackupTarget& target) {
  return Transfer(source, target, false).compare(false);
}

Transferred verify_and_mend(BackupSource& source, BackupTarget& target) {
  return Transfer(source, target, true).compare(true);
}

}  // namespace logdisk

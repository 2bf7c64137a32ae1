#include "engine/early_reads.h"

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <exception>
#include <memory>
#include <new>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/at_exit.h"
#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/headway.h"
#include "engine/base/types.h"
#include "engine/block_reader.h"
#include "engine/core.h"
#include "engine/format/block_range.h"
#include "engine/format/geometry.h"
#include "engine/lookup.h"
#include "engine/store/store.h"

namespace logdisk {
namespace {

// All connections share this many I/Os, since on a slow store a longer queue only delays flushes and a stop.
constexpr uint64_t kSharedOperations = 128;

}  // namespace

struct EarlyReads::Read {
  enum class State {
    kUnplanned,  // A page of its map is not in memory, or too many I/Os are under way.
    kPlanned,
    kBegun,
    kGivenUp,
  };

  Read(Core& core, View view, ByteRange wanted)
      : range(wanted),
        blocks(wanted.offset, wanted.bytes),
        memory(make_blocks(blocks.count)),
        reader(core, view, {blocks.first, blocks.count}, {memory.get(), blocks.count}) {}

  const ByteRange range;
  const BlockRange blocks;
  const Blocks memory;
  BlockReader reader;
  std::vector<Transfer> transfers;
  ReadQueue::Batch batch;
  State state = State::kUnplanned;
};

EarlyReads::EarlyReads(Engine& engine, View view) : core_(*engine.core_), view_(view) {}

EarlyReads::~EarlyReads() { drop_from(0); }

void EarlyReads::expect(std::span<const ByteRange> ranges) {
  size_t known = 0;
  while (known < std::min(reads_.size(), ranges.size()) && reads_[known]->range == ranges[known]) ++known;
  drop_from(known);
  if (ranges.empty()) return;
  try {
    if (!queue_ && core_.clock.elapsed() >= next_try_) {
      next_try_ = core_.clock.elapsed() + std::chrono::seconds(10);
      queue_ = core_.store.make_read_queue();
    }
    if (!queue_) return;
    for (const ByteRange& range : ranges.subspan(known)) {
      if (range.bytes == 0 || range.bytes > kMostBytes || range.offset > kMaxDiskBytes) break;
      const uint64_t count = BlockRange(range.offset, range.bytes).count;
      if ((blocks_ + count) * kBlockBytes > kMostBytes) break;
      reads_.push_back(std::make_unique<Read>(core_, view_, range));
      if (std::exchange(blocks_, blocks_ + count) == 0) ++core_.early_readers;
    }
    begin_unplanned();
  } catch (const std::bad_alloc&) {
    drop_from(0);
  }
}

EarlyReads::Taken EarlyReads::take(uint64_t offset, std::span<std::byte> buffer) {
  if (!is_next({offset, buffer.size()})) return Taken::kNo;
  Read& read = *reads_.front();
  const AtExit done([&] {
    retire(read);
    reads_.pop_front();
  });
  try {
    if (read.state == Read::State::kUnplanned) {
      load_pages();
      begin_unplanned();
    }
    queue_->wait(read.batch);
    if (read.state != Read::State::kBegun || read.batch.failed || !read.reader.accept()) return Taken::kNo;
  } catch (const Error&) {
    return Taken::kNo;
  } catch (const std::bad_alloc&) {
    drop_from(1);
    return Taken::kNo;
  }
  std::memcpy(buffer.data(), read.memory[0].data() + offset % kBlockBytes, buffer.size());
  return read.reader.uses_store() ? Taken::kFromStore : Taken::kFromMemory;
}

bool EarlyReads::is_ready(ByteRange range) {
  return is_next(range) && reads_.front()->state != Read::State::kUnplanned && queue_->has_ended(reads_.front()->batch);
}

bool EarlyReads::is_next(ByteRange range) const { return !reads_.empty() && reads_.front()->range == range; }

// A read that lacks a page waits until it is the next. By then others lack pages too, and one batch gets them all.
void EarlyReads::begin_unplanned() {
  const uint64_t share = divide_up(kSharedOperations, std::max<uint64_t>(core_.early_readers, 1));
  Lock lock(core_.mutex);
  for (const std::unique_ptr<Read>& read : reads_) {
    if (operations_ >= share && read != reads_.front()) break;
    try {
      if (read->state != Read::State::kUnplanned || !read->reader.try_to_plan()) continue;
      read->transfers = read->reader.transfers();
      operations_ += read->transfers.size();
      read->state = Read::State::kPlanned;
    } catch (const Error&) {
      read->state = Read::State::kGivenUp;
    }
  }
  lock.unlock();
  for (const std::unique_ptr<Read>& read : reads_) {
    if (read->state != Read::State::kPlanned) continue;
    queue_->add(read->transfers, read->batch);
    read->state = Read::State::kBegun;
  }
  queue_->submit();
}

void EarlyReads::load_pages() {
  std::vector<Lba> lbas;
  for (const std::unique_ptr<Read>& read : reads_) {
    if (read->state != Read::State::kUnplanned) continue;
    for (Lba lba = read->blocks.first; lba < read->blocks.end(); ++lba) lbas.push_back(lba);
  }
  Lock lock(core_.mutex);
  look_up(core_, lock, view_, BlockList(lbas));
}

void EarlyReads::drop_from(size_t index) {
  for (; reads_.size() > index; reads_.pop_back()) retire(*reads_.back());
}

void EarlyReads::retire(Read& read) {
  queue_->wait(read.batch);
  if (!read.transfers.empty() && !read.batch.failed) headway::note();
  operations_ -= read.transfers.size();
  blocks_ -= read.blocks.count;
  if (blocks_ == 0) --core_.early_readers;
}

}  // namespace logdisk

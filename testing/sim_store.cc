#include "testing/sim_store.h"

#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <map>
#include <memory>
#include <span>
#include <stdexcept>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/geometry.h"
#include "testing/seams.h"

namespace logdisk {
namespace {

constexpr uint64_t kMaxGrowthBytes = 64 * kMiB;

// The previous store's memory, kept for reuse. Mapping it afresh would take most of a short test's time.
std::array<std::vector<Block>, 3> recycled;

// Empties the vector and makes room in huge pages, since page faults would otherwise take much of a test's time.
std::vector<Block> with_room(std::vector<Block> blocks, size_t count) {
  blocks.clear();
  if (blocks.capacity() < count) {
    blocks.reserve(count);
    madvise(blocks.data(), count * kBlockBytes, MADV_HUGEPAGE);
  }
  return blocks;
}

Error failure() { return {EIO, "the simulated store failed"}; }

void require_apart(std::span<const Transfer> batch) {
  std::vector<Transfer> sorted(batch.begin(), batch.end());
  std::ranges::sort(sorted, {}, &Transfer::data);
  const auto overlap = [](const Transfer& low, const Transfer& high) { return low.data + low.bytes > high.data; };
  if (std::ranges::adjacent_find(sorted, overlap) != sorted.end()) throw std::logic_error("two reads share memory");
}

}  // namespace

SimStore::SimStore(uint64_t bytes)
    : current_(with_room(std::move(recycled[0]), bytes / kBlockBytes)),
      durable_(with_room(std::move(recycled[1]), bytes / kBlockBytes)),
      allocated_(bytes / kBlockBytes),
      saved_(with_room(std::move(recycled[2]), bytes / kBlockBytes)) {
  current_.resize(allocated_.size());
  durable_.resize(allocated_.size());
}

SimStore::~SimStore() { recycled = {std::move(current_), std::move(durable_), std::move(saved_)}; }

void SimStore::read(std::span<const Transfer> batch) {
  const AllocationsMayFail ours(false);
  if (on_read) on_read();
  copy_out(batch);
  if (on_read) on_read();
}

class SimStore::Queue final : public ReadQueue {
 public:
  explicit Queue(SimStore& store) : store_(store) {}

  void add(std::span<const Transfer> reads, Batch& batch) noexcept override {
    const AllocationsMayFail ours(false);
    if (reads.empty()) return;
    waiting_[&batch].assign(reads.begin(), reads.end());
    batch.running = 1;
    if (++store_.batches_queued_ % 2 == 0) wait(batch);
  }
  void submit() noexcept override {}
  bool has_ended(Batch& batch) noexcept override { return batch.running == 0; }

  // NOLINTNEXTLINE(bugprone-exception-escape): a read that breaks the store's contract should end the test
  void wait(Batch& batch) noexcept override {
    const AllocationsMayFail ours(false);
    if (std::exchange(batch.running, 0) == 0) return;
    try {
      store_.copy_out(waiting_.extract(&batch).mapped());
    } catch (const Error&) {
      batch.failed = true;
    }
  }

 private:
  SimStore& store_;
  std::map<Batch*, std::vector<Transfer>> waiting_;
};

std::unique_ptr<ReadQueue> SimStore::make_read_queue() { return std::make_unique<Queue>(*this); }

void SimStore::copy_out(std::span<const Transfer> batch) {
  const std::lock_guard lock(mutex_);
  if ((failed_ && dies_) || (read_fails && std::ranges::any_of(batch, read_fails))) throw failure();
  if (reads_left_ > 0) {
    --reads_left_;
  } else if (failing_reads_ > 0) {
    --failing_reads_;
    ++passing_faults_;
    throw failure();
  }
  require_apart(batch);
  for (const Transfer& transfer : batch) {
    require_valid(transfer);
    const auto bad = unreadable.lower_bound({transfer.offset / kBlockBytes});
    if (bad != unreadable.end() && byte_offset(*bad) < transfer.offset + transfer.bytes) throw failure();
    std::memcpy(transfer.data, &current_[transfer.offset / kBlockBytes], transfer.bytes);
    bytes_read += transfer.bytes;
  }
}

void SimStore::write(std::span<const Transfer> batch, WriteMode mode) {
  const AllocationsMayFail ours(false);
  std::unique_lock lock(mutex_);
  const bool succeeds = begin_change(lock, batch.size());
  for (const Transfer& transfer : batch) {
    require_valid(transfer);
    const uint64_t first = transfer.offset / kBlockBytes;
    const uint64_t count = transfer.bytes / kBlockBytes;
    if (!take_host_space(first, count)) throw Error(ENOSPC, "the simulated host is full");
    std::memcpy(&current_[first], transfer.data, transfer.bytes);
    if (succeeds && mode == WriteMode::kDurable) {
      std::memcpy(&durable_[first], transfer.data, transfer.bytes);
    } else {
      note_pending(first, count);
    }
    unreadable.erase(unreadable.lower_bound({first}), unreadable.lower_bound({first + count}));
    bytes_written += transfer.bytes;
  }
  if (!succeeds) throw failure();
}

void SimStore::sync() {
  const AllocationsMayFail ours(false);
  std::unique_lock lock(mutex_);
  if (!begin_change(lock, 1)) {
    if (!dies_) forgotten_ = pending_.size();
    throw failure();
  }
  for (const Pending& change : std::span(pending_).subspan(forgotten_)) {
    std::copy_n(&current_[change.first], change.count, &durable_[change.first]);
  }
  pending_.resize(forgotten_);
  for (Pending& change : pending_) change.lost = true;
  if (pending_.empty()) saved_.clear();
}

bool SimStore::allocate(uint64_t offset, uint64_t bytes) {
  const std::lock_guard lock(mutex_);
  require_within(offset, bytes);
  if (allocations_left_ && (*allocations_left_)-- == 0) {
    allocations_left_.reset();
    ++passing_faults_;
    // A host may be full for a moment, or fail outright.
    if (allocated_blocks_ / kMinSegmentBlocks % 2 == offset / bytes % 2) return false;
    throw failure();
  }
  return take_host_space(offset / kBlockBytes, bytes / kBlockBytes);
}

void SimStore::discard(uint64_t offset, uint64_t bytes) {
  const AllocationsMayFail ours(false);
  std::unique_lock lock(mutex_);
  const bool succeeds = begin_change(lock, 1);
  require_within(offset, bytes);
  for (uint64_t block = offset / kBlockBytes; block < (offset + bytes) / kBlockBytes; ++block) {
    current_[block].bytes.fill(std::byte{0xdd});
    allocated_blocks_ -= allocated_[block] ? 1 : 0;
    allocated_[block] = false;
  }
  note_pending(offset / kBlockBytes, bytes / kBlockBytes);
  if (!succeeds) throw failure();
}

void SimStore::grow(uint64_t bytes) {
  if (bytes > size() + kMaxGrowthBytes) throw Error(EFBIG, "the simulated store cannot grow so much");
  const AllocationsMayFail ours(false);
  const std::lock_guard lock(mutex_);
  const size_t blocks = std::max<size_t>(current_.size(), bytes / kBlockBytes);
  current_.resize(blocks);
  durable_.resize(blocks);
  allocated_.resize(blocks);
}

uint64_t SimStore::size() {
  const std::lock_guard lock(mutex_);
  return current_.size() * kBlockBytes;
}

uint64_t SimStore::host_bytes() {
  const std::lock_guard lock(mutex_);
  return allocated_blocks_ * kBlockBytes;
}

void SimStore::fail_after(uint64_t changes, bool dead) {
  changes_left_ = changes;
  dies_ = dead;
}

void SimStore::fail_reads_after(uint64_t reads, uint64_t count) {
  reads_left_ = reads;
  failing_reads_ = count;
}

void SimStore::end_passing_faults() {
  failing_reads_ = 0;
  allocations_left_.reset();
}

void SimStore::share_extents() {
  allocated_.assign(allocated_.size(), false);
  allocated_blocks_ = 0;
}

void SimStore::restart() {
  changes_left_.reset();
  failed_ = false;
}

void SimStore::cut_power(Random& random) {
  for (size_t i = pending_.size(); i > 1; --i) std::swap(pending_[i - 1], pending_[random.below(i)]);
  // Some power cuts spoil only a few writes, so as to reach the states in which a long series of writes survived.
  const uint64_t spoil_odds = uint64_t{1} << random.below(4);
  for (const Pending& change : pending_) {
    if (change.lost) continue;
    const bool spoiled = random.one_in(spoil_odds);
    if (spoiled && random.one_in(2)) continue;
    const uint64_t sectors = change.count * kBlockBytes / kSectorBytes;
    const uint64_t drop_odds = random.one_in(2) ? 2 : sectors;
    for (uint64_t sector = 0; sector < sectors; ++sector) {
      if (spoiled && random.one_in(drop_odds)) continue;
      const uint64_t block = sector * kSectorBytes / kBlockBytes;
      const uint64_t within = sector * kSectorBytes % kBlockBytes;
      std::memcpy(durable_[change.first + block].data() + within, saved_[change.saved + block].data() + within,
                  kSectorBytes);
    }
  }
  for (const Pending& change : pending_) std::copy_n(&durable_[change.first], change.count, &current_[change.first]);
  pending_.clear();
  saved_.clear();
  forgotten_ = 0;
  restart();
}

void SimStore::damage(Pba place, const std::function<void(Block&)>& change) {
  change(current_[place.value]);
  durable_[place.value] = current_[place.value];
}

bool SimStore::begin_change(std::unique_lock<std::mutex>& lock, size_t transfers) {
  if (before_change) {
    lock.unlock();
    before_change(transfers);
    lock.lock();
  }
  if (failed_ && dies_) throw failure();
  if (!changes_left_ || (*changes_left_)-- > 0) return true;
  changes_left_.reset();
  failed_ = true;
  return false;
}

bool SimStore::take_host_space(uint64_t first, uint64_t count) {
  const auto begin = allocated_.begin() + static_cast<ptrdiff_t>(first);
  const uint64_t missing = std::count(begin, begin + static_cast<ptrdiff_t>(count), false);
  if (missing > 0 && host_limit_bytes && (allocated_blocks_ + missing) * kBlockBytes > *host_limit_bytes) return false;
  std::fill_n(begin, count, true);
  allocated_blocks_ += missing;
  return true;
}

void SimStore::require_within(uint64_t offset, uint64_t bytes) const {
  if (offset % kBlockBytes != 0 || bytes % kBlockBytes != 0 || offset > current_.size() * kBlockBytes ||
      bytes > current_.size() * kBlockBytes - offset) {
    throw Error(EIO, "{} bytes at {} are misaligned or outside the simulated store", bytes, offset);
  }
}

void SimStore::require_valid(const Transfer& transfer) const {
  require_within(transfer.offset, transfer.bytes);
  if (std::bit_cast<uintptr_t>(transfer.data) % kBlockBytes != 0) throw std::logic_error("the memory is misaligned");
}

void SimStore::note_pending(uint64_t first, uint64_t count) {
  pending_.push_back({first, count, saved_.size()});
  saved_.insert(saved_.end(), &current_[first], &current_[first] + count);
}

}  // namespace logdisk

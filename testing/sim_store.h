// A store in memory that fails as real ones may.
//
// At a power cut, each write or discard since the last sync is kept, dropped or torn by the 512-byte sector,
// in any order. A durable write covers only itself, and an older unsynced one may still overtake it.
// A failed sync leaves what it should have covered readable but not durable. The next sync succeeds without covering
// it, and from then on it can no longer reach the medium.
// Discarded space reads as junk.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <set>
#include <span>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/store/store.h"
#include "testing/random.h"

namespace logdisk {

inline constexpr uint64_t kSectorBytes = 512;

class SimStore : public Store {
 public:
  explicit SimStore(uint64_t bytes);
  ~SimStore() override;

  void read(std::span<const Transfer> batch) override;
  // Its batches read the store in turn when they are added and when they are waited for.
  std::unique_ptr<ReadQueue> make_read_queue() override;
  void write(std::span<const Transfer> batch, WriteMode mode) override;
  void sync() override;
  bool allocate(uint64_t offset, uint64_t bytes) override;
  void discard(uint64_t offset, uint64_t bytes) override;
  void grow(uint64_t bytes) override;
  uint64_t size() override;
  uint64_t host_bytes() override;
  [[nodiscard]] bool writable() const override { return true; }
  [[nodiscard]] bool first_write_is_slow() const override { return true; }

  // ---- What follows is for one thread, while no other uses the store.

  // After `changes` more writes, syncs and discards, the next one is cut short and fails.
  // With `dead`, every later read and change fails too, until restart().
  void fail_after(uint64_t changes, bool dead);
  [[nodiscard]] bool has_failed() const { return failed_; }
  // Transient faults: after the given number of calls, `count` reads fail, or one allocate() does.
  void fail_reads_after(uint64_t reads, uint64_t count);
  void fail_allocate_after(uint64_t calls) { allocations_left_ = calls; }
  void end_passing_faults();
  [[nodiscard]] uint64_t passing_faults() const { return passing_faults_; }
  // Acts as if the file were now a copy with shared extents: each block needs host space again before it is written.
  void share_extents();
  // As after kill -9: unsynced changes stay in the host's cache.
  void restart();
  void cut_power(Random& random);

  // Lets a test change a block in place. The damage is durable.
  void damage(Pba place, const std::function<void(Block&)>& change);
  [[nodiscard]] const Block& peek(Pba place) const { return current_[place.value]; }

  std::set<Pba> unreadable;                  // Bad sectors. Writing one mends it.
  std::optional<uint64_t> host_limit_bytes;  // Both allocating and writing beyond it fail.
  std::function<bool(const Transfer&)> read_fails;
  std::function<void(size_t transfers)> before_change;
  std::function<void()> on_read;  // Runs before and after each read.
  uint64_t bytes_read = 0;
  uint64_t bytes_written = 0;

 private:
  class Queue;

  struct Pending {
    uint64_t first;
    uint64_t count;
    size_t saved;       // An index into saved_.
    bool lost = false;  // For good: a sync failed to cover it, and a later one has emptied the device's cache.
  };

  // Returns false if this is the change that fails.
  bool begin_change(std::unique_lock<std::mutex>& lock, size_t transfers);
  void copy_out(std::span<const Transfer> batch);
  bool take_host_space(uint64_t first, uint64_t count);
  void require_within(uint64_t offset, uint64_t bytes) const;
  void require_valid(const Transfer& transfer) const;
  void note_pending(uint64_t first, uint64_t count);

  std::mutex mutex_;
  std::vector<Block> current_;
  std::vector<Block> durable_;
  std::vector<bool> allocated_;
  uint64_t allocated_blocks_ = 0;
  std::vector<Pending> pending_;
  std::vector<Block> saved_;
  size_t forgotten_ = 0;  // How many changes at the start of pending_ a failed sync has lost.
  std::optional<uint64_t> changes_left_;
  uint64_t batches_queued_ = 0;
  uint64_t reads_left_ = 0;
  uint64_t failing_reads_ = 0;
  std::optional<uint64_t> allocations_left_;
  uint64_t passing_faults_ = 0;
  bool dies_ = false;
  bool failed_ = false;
};

}  // namespace logdisk

// The one interface through which the engine reaches storage.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/store/location.h"

namespace logdisk {

class StoreWatch;

// Part of a batch. Offset, length and address are multiples of the block size.
struct Transfer {
  uint64_t offset = 0;
  std::byte* data = nullptr;
  size_t bytes = 0;
};

// Adds one block to a batch, extending the last transfer if it continues both on the store and in memory.
inline void add_block(std::vector<Transfer>& batch, Pba place, std::byte* data) {
  if (!batch.empty() && batch.back().offset + batch.back().bytes == byte_offset(place) &&
      batch.back().data + batch.back().bytes == data) {
    batch.back().bytes += kBlockBytes;
  } else {
    batch.push_back({byte_offset(place), data, kBlockBytes});
  }
}

enum class WriteMode {
  kPlain,    // Durable after the next sync().
  kDurable,  // Durable on return. Says nothing of other writes.
};

// Reads that run while the thread that began them does something else. Only that thread may use the queue.
class ReadQueue {
 public:
  // The reads that one add() began. It and their memory must stay in place until wait() has returned.
  struct Batch {
    unsigned running = 0;
    bool failed = false;  // One was short or met an error. Store::read() would say why.
  };

  virtual ~ReadQueue() = default;

  // The reads may wait for submit(), so that one system call begins many.
  virtual void add(std::span<const Transfer> reads, Batch& batch) noexcept = 0;
  virtual void submit() noexcept = 0;
  // Whether wait() would return at once. It may say no for a batch that has only just ended.
  [[nodiscard]] virtual bool has_ended(Batch& batch) noexcept = 0;
  virtual void wait(Batch& batch) noexcept = 0;
};

// Any thread may call any method. A batch runs in parallel, in no order, and has ended when the call returns
// or throws. Neighbours in a batch that are adjacent on the store become one I/O.
// No two reads may share a buffer, since the host may verify its own checksums in that buffer.
class Store {
 public:
  virtual ~Store() = default;

  virtual void read(std::span<const Transfer> batch) = 0;
  // Null if this store cannot read in the background now. It must outlive the queue.
  virtual std::unique_ptr<ReadQueue> make_read_queue() { return nullptr; }
  virtual void write(std::span<const Transfer> batch, WriteMode mode) = 0;
  // Makes durable every write, discard and growth that ended before the call, by any process.
  virtual void sync() = 0;

  // Sets host space aside for the range and keeps its contents. False if the host is full.
  [[nodiscard]] virtual bool allocate(uint64_t offset, uint64_t bytes) = 0;
  // Gives the range back to the host where that is possible. Its contents become undefined.
  virtual void discard(uint64_t offset, uint64_t bytes) = 0;
  // Makes size() at least `bytes`, or throws.
  virtual void grow(uint64_t bytes) = 0;
  // Releases a lock that would outlive the process (RBD's), if the caller cannot destroy the store. I/O may then fail.
  virtual void release() {}
  // What notices when the host takes the store away or changes it. Null if this kind of store has no such thing.
  virtual StoreWatch* watch() { return nullptr; }

  // Whether writes would wait now, because a host that cannot set space aside (a Ceph pool) is full. May need I/O.
  [[nodiscard]] virtual bool waits_for_room() { return false; }
  // From now on such writes fail, and so do those that are waiting.
  virtual void stop_waiting_for_room() {}

  struct Identity {
    std::string on_host;  // Differs from that of every other store on this host, and can be part of a file name.
    std::string lasting;  // Stays the same when the host restarts. Differs from a copy's, where the host can tell.
    bool tells_copies = true;
  };
  [[nodiscard]] virtual Identity identity() const { return {}; }

  [[nodiscard]] virtual uint64_t size() = 0;
  // The host space that the store occupies now.
  [[nodiscard]] virtual uint64_t host_bytes() = 0;
  [[nodiscard]] virtual bool writable() const = 0;
  // Whether a sync takes longer if it covers space that was allocated but never written.
  [[nodiscard]] virtual bool first_write_is_slow() const { return false; }

  void read_block(Pba place, Block& block) {
    const Transfer transfer{byte_offset(place), block.data(), kBlockBytes};
    read({&transfer, 1});
  }
  void write_block(Pba place, Block& block) {
    const Transfer transfer{byte_offset(place), block.data(), kBlockBytes};
    write({&transfer, 1}, WriteMode::kPlain);
  }
};

// Reads a block, and tries a few times before it throws. Use it where a failure would be taken for damage.
void read_with_retries(Store& store, Pba place, Block& block);
// Tells an outage from a bad sector. Throws EIO if neither superblock can be read either.
void require_readable(Store& store);

// `image` is a path or `rbd:POOL/IMAGE`. The store stays locked until it is destroyed.
// Throws EBUSY if it is in use and ENOENT if it is missing.
std::unique_ptr<Store> open_store(const std::string& image, const OpenOptions& options);

// Makes an empty store of at least `bytes`. Throws EEXIST if that would overwrite something, unless forced.
std::unique_ptr<Store> create_store(const std::string& image, uint64_t bytes, bool force);

}  // namespace logdisk

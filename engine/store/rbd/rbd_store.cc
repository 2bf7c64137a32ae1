#include "engine/store/rbd/rbd_store.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <chrono>
#include <cstdint>
#include <exception>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <thread>

#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/mutex.h"
#include "engine/base/stall_watch.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/store/location.h"
#include "engine/store/rbd/ceph_error.h"
#include "engine/store/rbd/cluster.h"
#include "engine/store/rbd/image.h"
#include "engine/store/rbd/image_io.h"
#include "engine/store/rbd/image_lock.h"
#include "engine/store/rbd/pool.h"
#include "engine/store/rbd/write_gate.h"

namespace logdisk::rbd {
namespace {

constexpr Duration kRetryWhenFull = std::chrono::milliseconds(250);

// Logs why requests to the image are waiting, and when that ends. `pool` must outlive the result.
StallWatch watch_for_stalls(const Pool& pool, int64_t data_pool, const std::string& image) {
  const auto stalled = [&pool, data_pool, image] {
    log(LogLevel::kWarning,
        pool.is_full(data_pool)
            ? fmt::format("the pool is full, so writes to '{}' wait; {}", image, kFullPoolRemedy)
            : fmt::format("still waiting for Ceph to answer about '{}'; check the network and `ceph status`", image));
  };
  return {stalled, [image] { log(LogLevel::kWarning, fmt::format("requests to '{}' no longer wait", image)); }};
}

class RbdStore final : public Store {
 public:
  // The lock is taken before the image is opened, so that the size read includes any growth by the previous owner.
  RbdStore(const ImageName& name, const FoundImage& found, const OpenOptions& options)
      : writable_(options.access != Access::kRead),
        identity_{fmt::format("rbd-{}-{}", found.data_pool, found.id), found.id},
        data_pool_(found.data_pool),
        pool_(name.pool, Patience::kEndless),
        stalls_(watch_for_stalls(pool_, data_pool_, name.full)),
        gate_(pool_, data_pool_, "logdisk_probe." + found.id) {
    const StallWatch::Wait wait(stalls_);
    lock_.emplace(pool_, name, found.id, options);
    image_ = std::make_unique<Image>(pool_, found, writable_);
  }

  ~RbdStore() override { release(); }

  void read(std::span<const Transfer> batch) override {
    call("cannot read from the store", [&]() REQUIRES_SHARED(in_use_) { return transfer(Direction::kRead, batch); });
  }

  std::unique_ptr<ReadQueue> make_read_queue() override { return std::make_unique<Queue>(*this); }

  void write(std::span<const Transfer> batch, WriteMode mode) override {
    call("cannot write to the store", [&]() REQUIRES_SHARED(in_use_) { return write_when_there_is_room(batch); });
    if (mode == WriteMode::kDurable) sync();
  }

  // Without librbd's cache a finished write is durable and this sends nothing. But the settings of a pool or
  // an image override ours, and can turn the cache on.
  void sync() override {
    call("cannot sync the store", [&]() REQUIRES_SHARED(in_use_) { return writable_ ? rbd_flush(image_->get()) : 0; });
  }

  // Ceph cannot set space aside, so a write waits if the pool turns out to be full.
  bool allocate(uint64_t /*offset*/, uint64_t /*bytes*/) override { return true; }

  void discard(uint64_t offset, uint64_t bytes) override {
    constexpr uint64_t kStepBytes = 256 * kMiB;  // librbd starts on all of a range's objects at once.
    for (uint64_t done = 0; done < bytes; done += kStepBytes) {
      call("cannot discard in the store", [&]() REQUIRES_SHARED(in_use_) {
        const int result = rbd_discard(image_->get(), offset + done, std::min(kStepBytes, bytes - done));
        // librbd discards an object's end by truncating it, which a full pool refuses if the object is shorter.
        return means_full(result) ? 0 : result;
      });
    }
  }

  void grow(uint64_t bytes) override {
    const MutexLock one_at_a_time(growing_);
    if (bytes > size())
      call("cannot grow the store", [&]() REQUIRES_SHARED(in_use_) { return rbd_resize(image_->get(), bytes); });
  }

  void release() override {
    stop_waiting_for_room();
    const StallWatch::Wait wait(stalls_);
    const ExclusiveLock quiet(in_use_);
    // Close the image first: that flushes any librbd cache, which must not write once the lock is gone.
    image_.reset();
    lock_.reset();
  }

  bool waits_for_room() override { return pool_.is_full(data_pool_); }
  void stop_waiting_for_room() override { gave_up_ = true; }

  [[nodiscard]] Identity identity() const override { return identity_; }

  uint64_t size() override {
    const StallWatch::Wait wait(stalls_);
    const SharedLock busy(in_use_);
    require_open();
    return image_->size();
  }

  uint64_t host_bytes() override {
    const StallWatch::Wait wait(stalls_);
    const SharedLock busy(in_use_);
    require_open();
    return image_->used_bytes();
  }

  [[nodiscard]] bool writable() const override { return writable_; }

 private:
  class Queue final : public ReadQueue {
   public:
    explicit Queue(RbdStore& store) : store_(store) {}

    void add(std::span<const Transfer> reads, Batch& batch) noexcept override {
      try {
        store_.begin(reads_, reads, batch);
      } catch (const std::exception&) {
        batch.failed = true;
      }
    }
    void submit() noexcept override {}

    bool has_ended(Batch& batch) noexcept override {
      reads_.collect(batch, false);
      return batch.running == 0;
    }

    void wait(Batch& batch) noexcept override {
      if (has_ended(batch)) return;
      try {
        const StallWatch::Wait wait(store_.stalls_);
        reads_.collect(batch, true);
      } catch (const std::exception&) {
        reads_.collect(batch, true);
      }
    }

   private:
    RbdStore& store_;
    BackgroundReads reads_;
  };

  void begin(BackgroundReads& background, std::span<const Transfer> reads, ReadQueue::Batch& batch) {
    call("cannot read from the store",
         [&]() REQUIRES_SHARED(in_use_) { return background.begin(image_->get(), reads, batch); });
  }

  void require_open() const REQUIRES_SHARED(in_use_) {
    if (!image_) throw Error(ESHUTDOWN, "the image was closed");
  }

  template <class Request>
  void call(std::string_view action, Request request) {
    const StallWatch::Wait wait(stalls_);
    const SharedLock busy(in_use_);
    require_open();
    // Once fenced, always fenced: the image has another owner even if the blocklist is cleared.
    const int result = fenced_ ? kFenced : request();
    if (result == kFenced) fenced_ = true;
    check(result, action);
  }

  // Waiting here, not inside librados, leaves nothing in flight: reads do not queue behind it, and it can be given up.
  int write_when_there_is_room(std::span<const Transfer> batch) REQUIRES_SHARED(in_use_) {
    for (;; std::this_thread::sleep_for(kRetryWhenFull)) {
      const int result = gate_.is_open() ? transfer(Direction::kWrite, batch) : -ENOSPC;
      if (!means_full(result) || gave_up_) return result;
    }
  }

  int transfer(Direction direction, std::span<const Transfer> batch) REQUIRES_SHARED(in_use_) {
    // Check the bounds here, since librbd would cut a write short at the image's end and report success.
    uint64_t end = 0;
    if (const int result = rbd_get_size(image_->get(), &end); result < 0) return result;
    for (const Transfer& part : batch) {
      if (part.offset > end || part.bytes > end - part.offset) return -EIO;
    }
    return run_batch(image_->get(), direction, batch);
  }

  const bool writable_;
  const Identity identity_;
  const int64_t data_pool_;
  Pool pool_;
  StallWatch stalls_;
  WriteGate gate_;
  Mutex growing_;       // Taken before in_use_.
  SharedMutex in_use_;  // Requests share it, and release() takes it alone.
  std::optional<ImageLock> lock_ GUARDED_BY(in_use_);
  std::unique_ptr<Image> image_ GUARDED_BY(in_use_);  // Null once released.
  std::atomic<bool> fenced_ = false;
  std::atomic<bool> gave_up_ = false;
};

FoundImage require_image(const Pool& pool, const ImageName& name) {
  const std::optional<FoundImage> found = find_image(pool, name);
  if (!found) throw Error(ENOENT, "'{}' does not exist; make it with `logdisk create`", name.full);
  return *found;
}

void remove_unless_in_use(const Pool& pool, const ImageName& name) {
  const FoundImage found = require_image(pool, name);
  // Removing would succeed, and leave no image at all.
  if (pool.is_full(pool.id()) || pool.is_full(found.data_pool)) {
    throw ceph_error(-ENOSPC, fmt::format("cannot overwrite '{}'", name.full));
  }
  if (found.locks_itself) {
    for (const Holder& holder : lock_holders(pool, found.id)) throw in_use(name, holder);
  } else {
    // Taking the lock proves the image unused. A paused server's watch expires, but its lock does not.
    const ImageLock proof(pool, name, found.id, {});
  }
  remove_image(pool, name);
}

FoundImage make_image(const ImageName& name, uint64_t bytes, bool force) {
  const bool exists = find_image(Pool(name.pool, Patience::kBounded), name).has_value();
  const Pool pool(name.pool, Patience::kEndless);
  StallWatch stalls = watch_for_stalls(pool, pool.id(), name.full);
  const StallWatch::Wait wait(stalls);
  if (exists && force) remove_unless_in_use(pool, name);
  if ((exists && !force) || !create_image(pool, name, bytes)) {
    throw Error(EEXIST, "'{}' already exists; use --force to overwrite it", name.full);
  }
  return require_image(pool, name);
}

}  // namespace

// Opening and creating first use a connection with time-outs, so that a cluster that is down is an error, not a hang.
std::unique_ptr<Store> open_store(const std::string& image, const OpenOptions& options) {
  const ImageName name(image);
  const FoundImage found = require_image(Pool(name.pool, Patience::kBounded), name);
  if (found.locks_itself) {
    throw Error(EMEDIUMTYPE,
                "'{}' has the feature exclusive-lock, so logdisk did not make it; "
                "if it is a copy of a logdisk image, run `rbd feature disable {}/{} object-map exclusive-lock`",
                name.full, name.pool, name.image);
  }
  return std::make_unique<RbdStore>(name, found, options);
}

std::unique_ptr<Store> create_store(const std::string& image, uint64_t bytes, bool force) {
  const ImageName name(image);
  return std::make_unique<RbdStore>(name, make_image(name, bytes, force), OpenOptions{});
}

std::string store_identity(const std::string& image) {
  const ImageName name(image);
  const Pool pool(name.pool, Patience::kBounded);
  const std::string id = require_image(pool, name).id;
  std::array<char, 64> cluster{};
  check(rados_cluster_fsid(pool.cluster(), cluster.data(), cluster.size()), "cannot identify the cluster");
  uint64_t nonce = 0;
  for (const Holder& holder : lock_holders(pool, id)) {
    if (holder.exclusive && holder.owner) nonce = holder.owner->nonce;
  }
  return fmt::format("rbd-{:.8}-{:x}-{:.16}-{:x}", cluster.data(), pool.id(), id, nonce);
}

}  // namespace logdisk::rbd

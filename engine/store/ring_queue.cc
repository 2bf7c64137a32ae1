#include "engine/store/ring_queue.h"

#include <liburing.h>

#include <array>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>
#include <vector>

namespace logdisk {
namespace {

class RingQueue final : public ReadQueue {
 public:
  explicit RingQueue(int descriptor) : descriptor_(descriptor) {
    open_ = io_uring_queue_init(kDepth, &ring_, 0) == 0;
    for (Read& read : reads_) vacant_.push_back(&read);
  }
  RingQueue(const RingQueue&) = delete;
  RingQueue& operator=(const RingQueue&) = delete;
  ~RingQueue() override {
    if (open_) io_uring_queue_exit(&ring_);
  }

  [[nodiscard]] bool is_open() const { return open_; }

  void add(std::span<const Transfer> reads, Batch& batch) noexcept override {
    for (const Transfer& transfer : reads) {
      while (vacant_.empty()) enter(1);
      batch.failed |= broken_;
      if (broken_) return;
      Read* read = vacant_.back();
      vacant_.pop_back();
      *read = {&batch, transfer.bytes, ++added_};
      ++batch.running;
      io_uring_sqe* request = io_uring_get_sqe(&ring_);
      io_uring_prep_read(request, descriptor_, transfer.data, static_cast<unsigned>(transfer.bytes), transfer.offset);
      io_uring_sqe_set_data(request, read);
    }
  }

  void submit() noexcept override {
    if (!broken_ && io_uring_sq_ready(&ring_) > 0) enter(0);
  }

  bool has_ended(Batch& batch) noexcept override {
    reap();
    return batch.running == 0;
  }

  void wait(Batch& batch) noexcept override {
    while (!has_ended(batch)) enter(batch.running);
  }

 private:
  static constexpr unsigned kDepth = 256;

  struct Read {
    Batch* batch = nullptr;
    size_t bytes = 0;
    uint64_t number = 0;
  };

  // Submits, and waits until `completions` reads have ended.
  void enter(unsigned completions) {
    if (broken_) {
      // The kernel still uses the memory of the reads that it took, so poll until they end.
      usleep(100);
    } else {
      const int result = io_uring_submit_and_wait(&ring_, completions);
      if (result < 0 && result != -EINTR && result != -EAGAIN && result != -EBUSY) give_up();
    }
    reap();
  }

  // Fails the reads that the kernel will now never take, which are the latest.
  void give_up() {
    broken_ = true;
    const uint64_t taken = added_ - io_uring_sq_ready(&ring_);
    for (Read& read : reads_) {
      if (read.batch != nullptr && read.number > taken) end(read, false);
    }
  }

  void reap() {
    for (io_uring_cqe* done = nullptr; io_uring_peek_cqe(&ring_, &done) == 0; io_uring_cqe_seen(&ring_, done)) {
      Read& read = *static_cast<Read*>(io_uring_cqe_get_data(done));
      end(read, std::cmp_equal(done->res, read.bytes));
    }
  }

  void end(Read& read, bool whole) {
    read.batch->failed |= !whole;
    --std::exchange(read.batch, nullptr)->running;
    vacant_.push_back(&read);
  }

  const int descriptor_;
  io_uring ring_{};
  bool open_ = false;
  bool broken_ = false;
  uint64_t added_ = 0;
  std::array<Read, kDepth> reads_;
  std::vector<Read*> vacant_;
};

}  // namespace

std::unique_ptr<ReadQueue> make_ring_queue(int descriptor) {
  auto queue = std::make_unique<RingQueue>(descriptor);
  return queue->is_open() ? std::move(queue) : nullptr;
}

}  // namespace logdisk

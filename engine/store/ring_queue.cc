#include "engine/store/ring_queue.h"

#include <liburing.h>

#include <array>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>
#include <vector>

#include "engine/store/uring.h"

namespace logdisk {
namespace {

class RingQueue final : public ReadQueue {
 public:
  explicit RingQueue(int descriptor) : descriptor_(descriptor) {
    for (Read& read : reads_) vacant_.push_back(&read);
  }

  [[nodiscard]] bool is_broken() const { return ring_.refusal() != 0; }

  void add(std::span<const Transfer> reads, Batch& batch) noexcept override {
    for (const Transfer& transfer : reads) {
      while (vacant_.empty()) enter(1);
      batch.failed |= is_broken();
      if (is_broken()) return;
      Read* read = vacant_.back();
      vacant_.pop_back();
      *read = {&batch, transfer.bytes, ++added_};
      ++batch.running;
      io_uring_sqe* request = ring_.add();
      io_uring_prep_read(request, descriptor_, transfer.data, static_cast<unsigned>(transfer.bytes), transfer.offset);
      io_uring_sqe_set_data(request, read);
    }
  }

  void submit() noexcept override {
    if (ring_.has_unsubmitted()) enter(0);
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
    if (const unsigned refused = ring_.enter(completions)) {
      for (Read& read : reads_) {
        if (read.batch != nullptr && read.number > added_ - refused) end(read, false);
      }
    }
    reap();
  }

  void reap() {
    ring_.reap([this](void* data, int result) {
      Read& read = *static_cast<Read*>(data);
      end(read, std::cmp_equal(result, read.bytes));
    });
  }

  void end(Read& read, bool whole) {
    read.batch->failed |= !whole;
    --std::exchange(read.batch, nullptr)->running;
    vacant_.push_back(&read);
  }

  const int descriptor_;
  Uring ring_{kDepth};
  uint64_t added_ = 0;
  std::array<Read, kDepth> reads_;
  std::vector<Read*> vacant_;
};

}  // namespace

std::unique_ptr<ReadQueue> make_ring_queue(int descriptor) {
  auto queue = std::make_unique<RingQueue>(descriptor);
  return queue->is_broken() ? nullptr : std::move(queue);
}

}  // namespace logdisk

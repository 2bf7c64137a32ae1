// An io_uring instance that stays safe to use after the kernel has refused it. One thread at a time may use it.
#pragma once

#include <liburing.h>
#include <unistd.h>

#include <cerrno>

namespace logdisk {

class Uring {
 public:
  explicit Uring(unsigned depth) : refusal_(-io_uring_queue_init(depth, &ring_, 0)), open_(refusal_ == 0) {}
  Uring(const Uring&) = delete;
  Uring& operator=(const Uring&) = delete;
  ~Uring() {
    if (open_) io_uring_queue_exit(&ring_);
  }

  // The errno value that made the ring unusable, or zero. No request may be added then.
  [[nodiscard]] int refusal() const { return refusal_; }
  [[nodiscard]] bool has_unsubmitted() const { return refusal_ == 0 && io_uring_sq_ready(&ring_) > 0; }

  // The caller keeps no more requests pending than the ring's depth.
  io_uring_sqe* add() { return io_uring_get_sqe(&ring_); }

  // Submits, and waits for up to `completions`. Returns how many of the latest requests the kernel will never take.
  unsigned enter(unsigned completions) {
    if (refusal_ != 0) {
      // The kernel still uses the memory of the requests that it took, so the caller polls until they end.
      usleep(100);
      return 0;
    }
    const int result = io_uring_submit_and_wait(&ring_, completions);
    if (result >= 0 || result == -EINTR || result == -EAGAIN || result == -EBUSY) return 0;
    refusal_ = -result;
    return io_uring_sq_ready(&ring_);
  }

  // Calls `ended(data, result)` for each request that has ended.
  void reap(const auto& ended) {
    for (io_uring_cqe* done = nullptr; io_uring_peek_cqe(&ring_, &done) == 0; io_uring_cqe_seen(&ring_, done)) {
      ended(io_uring_cqe_get_data(done), done->res);
    }
  }

 private:
  io_uring ring_{};
  int refusal_;
  bool open_;
};

}  // namespace logdisk

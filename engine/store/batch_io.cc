#include "engine/store/batch_io.h"

#include <fmt/core.h>
#include <liburing.h>
#include <sys/uio.h>

#include <cerrno>
#include <climits>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/error.h"
#include "engine/base/headway.h"
#include "engine/base/logging.h"
#include "engine/base/mutex.h"
#include "engine/store/uring.h"

namespace logdisk {
namespace {

constexpr unsigned kRingDepth = 128;
constexpr size_t kMaxIdleRings = 16;

// One system call's worth of a batch: what is left of a run that is contiguous on the store.
struct Operation {
  uint64_t offset;
  std::span<iovec> memory;

  void advance(size_t bytes) {
    offset += bytes;
    while (!memory.empty() && bytes >= memory.front().iov_len) {
      bytes -= memory.front().iov_len;
      memory = memory.subspan(1);
    }
    if (memory.empty()) return;
    memory.front().iov_base = static_cast<std::byte*>(memory.front().iov_base) + bytes;
    memory.front().iov_len -= bytes;
  }
};

int write_flags(BatchIo::Kind kind) { return kind == BatchIo::Kind::kDurableWrite ? RWF_DSYNC : 0; }

Error transfer_error(int code, BatchIo::Kind kind, uint64_t offset) {
  return system_error(
      code, fmt::format("cannot {} the store at byte {}", kind == BatchIo::Kind::kRead ? "read" : "write", offset));
}

void finish_plainly(int descriptor, BatchIo::Kind kind, Operation& operation) {
  while (!operation.memory.empty()) {
    const auto count = static_cast<int>(operation.memory.size());
    const auto offset = static_cast<off_t>(operation.offset);
    const ssize_t done = kind == BatchIo::Kind::kRead
                             ? preadv(descriptor, operation.memory.data(), count, offset)
                             : pwritev2(descriptor, operation.memory.data(), count, offset, write_flags(kind));
    if (done < 0 && errno == EINTR) continue;
    if (done <= 0) throw transfer_error(done == 0 ? EIO : errno, kind, operation.offset);
    operation.advance(done);
    if (kind != BatchIo::Kind::kRead) headway::note();
  }
}

}  // namespace

class BatchIo::Ring {
 public:
  [[nodiscard]] int refusal() const { return ring_.refusal(); }

  // Submits each operation once, and advances it by what was transferred. The caller finishes the remainder.
  void run(int descriptor, Kind kind, std::span<Operation> operations) {
    size_t queued = 0;
    unsigned pending = 0;
    while (pending > 0 || (queued < operations.size() && refusal() == 0)) {
      for (; queued < operations.size() && pending < kRingDepth && refusal() == 0; ++queued, ++pending) {
        prepare(descriptor, kind, operations[queued]);
      }
      // Refilling a half-empty ring keeps the device busy with few system calls.
      pending -= ring_.enter(queued < operations.size() ? (pending + 1) / 2 : pending);
      pending -= reap(kind);
    }
    if (const int code = std::exchange(failure_, 0)) throw transfer_error(code, kind, failed_offset_);
  }

 private:
  void prepare(int descriptor, Kind kind, Operation& operation) {
    io_uring_sqe* request = ring_.add();
    const auto count = static_cast<unsigned>(operation.memory.size());
    if (kind == Kind::kRead) {
      io_uring_prep_readv(request, descriptor, operation.memory.data(), count, operation.offset);
    } else {
      io_uring_prep_writev2(request, descriptor, operation.memory.data(), count, operation.offset, write_flags(kind));
    }
    io_uring_sqe_set_data(request, &operation);
  }

  unsigned reap(Kind kind) {
    unsigned count = 0;
    ring_.reap([&](void* data, int result) {
      auto* operation = static_cast<Operation*>(data);
      const int code = -result;
      ++count;
      if (code <= 0) {
        operation->advance(result);
        if (kind != Kind::kRead) headway::note();
      } else if (kind != Kind::kRead && code != EINTR && code != EAGAIN && code != ECANCELED) {
        // A failed write is never retried, since a retry that succeeded could hide a failed sync.
        failure_ = code;
        failed_offset_ = operation->offset;
      }
    });
    return count;
  }

  Uring ring_{kRingDepth};
  int failure_ = 0;
  uint64_t failed_offset_ = 0;
};

// A first ring that fails for any reason means that there will be none.
BatchIo::BatchIo() { give_back(std::make_unique<Ring>()); }
BatchIo::~BatchIo() = default;

void BatchIo::run(int descriptor, Kind kind, std::span<const Transfer> batch) {
  std::vector<iovec> memory;
  memory.reserve(batch.size());
  std::vector<Operation> operations;
  uint64_t end = 0;
  for (const Transfer& transfer : batch) {
    memory.push_back({transfer.data, transfer.bytes});
    if (!operations.empty() && transfer.offset == end && operations.back().memory.size() < IOV_MAX) {
      operations.back().memory = {operations.back().memory.data(), operations.back().memory.size() + 1};
    } else {
      operations.push_back({transfer.offset, {&memory.back(), 1}});
    }
    end = transfer.offset + transfer.bytes;
  }
  // For a single operation, a plain system call is the shortest path.
  if (std::unique_ptr<Ring> ring = operations.size() > 1 ? borrow() : nullptr) {
    ring->run(descriptor, kind, operations);
    give_back(std::move(ring));
  }
  for (Operation& operation : operations) finish_plainly(descriptor, kind, operation);
}

std::unique_ptr<BatchIo::Ring> BatchIo::borrow() {
  if (refused_) return nullptr;
  {
    const MutexLock lock(mutex_);
    if (!idle_.empty()) {
      std::unique_ptr<Ring> ring = std::move(idle_.back());
      idle_.pop_back();
      return ring;
    }
  }
  // Rings have worked before, so descriptors or memory are short only for now. This batch does without.
  auto ring = std::make_unique<Ring>();
  return ring->refusal() == 0 ? std::move(ring) : nullptr;
}

void BatchIo::give_back(std::unique_ptr<Ring> ring) {
  if (ring->refusal() != 0) return refuse_rings(ring->refusal());
  const MutexLock lock(mutex_);
  if (idle_.size() < kMaxIdleRings) idle_.push_back(std::move(ring));
}

void BatchIo::refuse_rings(int code) {
  if (refused_.exchange(true)) return;
  log(LogLevel::kWarning, fmt::format("{}; using plain I/O", system_error(code, "io_uring is refused").what()));
}

}  // namespace logdisk

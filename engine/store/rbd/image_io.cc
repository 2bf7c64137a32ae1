#include "engine/store/rbd/image_io.h"

#include <sys/uio.h>

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/types.h"

namespace logdisk::rbd {

// Transfers that are adjacent on the store.
struct Request {
  uint64_t offset = 0;
  uint64_t bytes = 0;
  std::vector<iovec> memory;
  rbd_completion_t completion = nullptr;
};

namespace {

constexpr size_t kMaxInFlight = 128;
// librbd reports a length as an int, and copies what it writes.
constexpr uint64_t kMaxMergedBytes = 64 * kMiB;

std::vector<Request> merge(std::span<const Transfer> batch) {
  std::vector<Request> requests;
  for (const Transfer& transfer : batch) {
    if (transfer.bytes == 0) continue;
    if (requests.empty() || requests.back().offset + requests.back().bytes != transfer.offset ||
        requests.back().bytes >= kMaxMergedBytes) {
      requests.push_back({transfer.offset});
    }
    requests.back().bytes += transfer.bytes;
    requests.back().memory.push_back({transfer.data, transfer.bytes});
  }
  return requests;
}

int start(rbd_image_t image, Direction direction, Request& request) {
  if (const int result = rbd_aio_create_completion(nullptr, nullptr, &request.completion); result < 0) return result;
  const auto submit = direction == Direction::kRead ? rbd_aio_readv : rbd_aio_writev;
  const int result =
      submit(image, request.memory.data(), static_cast<int>(request.memory.size()), request.offset, request.completion);
  if (result < 0) rbd_aio_release(request.completion);
  return result;
}

int finish(Direction direction, const Request& request) {
  rbd_aio_wait_for_complete(request.completion);
  const ssize_t result = rbd_aio_get_return_value(request.completion);
  rbd_aio_release(request.completion);
  if (result < 0) return static_cast<int>(result);
  return direction == Direction::kRead && static_cast<uint64_t>(result) != request.bytes ? -EIO : 0;
}

}  // namespace

struct BackgroundReads::Read {
  Request request;
  ReadQueue::Batch* batch;
};

BackgroundReads::BackgroundReads() = default;
BackgroundReads::~BackgroundReads() = default;

int BackgroundReads::begin(rbd_image_t image, std::span<const Transfer> reads, ReadQueue::Batch& batch) {
  for (Request& request : merge(reads)) {
    Read& read = reads_.emplace_back(Read{std::move(request), &batch});
    if (const int result = start(image, Direction::kRead, read.request); result < 0) {
      reads_.pop_back();
      return result;
    }
    ++batch.running;
  }
  return 0;
}

void BackgroundReads::collect(ReadQueue::Batch& batch, bool wait) {
  for (auto read = reads_.begin(); batch.running > 0 && read != reads_.end();) {
    if (read->batch != &batch || (!wait && rbd_aio_is_complete(read->request.completion) == 0)) {
      ++read;
      continue;
    }
    batch.failed |= finish(Direction::kRead, read->request) != 0;
    --batch.running;
    read = reads_.erase(read);
  }
}

int run_batch(rbd_image_t image, Direction direction, std::span<const Transfer> batch) {
  std::vector<Request> requests = merge(batch);
  int failure = 0;
  for (size_t started = 0, finished = 0;;) {
    if (failure == 0 && started < requests.size() && started - finished < kMaxInFlight) {
      failure = start(image, direction, requests[started]);
      if (failure == 0) ++started;
    } else if (finished < started) {
      const int result = finish(direction, requests[finished++]);
      if (failure == 0) failure = result;
    } else {
      return failure;
    }
  }
}

}  // namespace logdisk::rbd

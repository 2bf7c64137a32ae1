// Runs a batch through librbd's asynchronous calls.
#pragma once

#include <rbd/librbd.h>

#include <list>
#include <span>

#include "engine/store/store.h"

namespace logdisk::rbd {

enum class Direction { kRead, kWrite };

// Returns zero or the first negative result, once nothing is in flight. The batch must lie within the image.
[[nodiscard]] int run_batch(rbd_image_t image, Direction direction, std::span<const Transfer> batch);

// Reads that run while the caller does something else. They may outlast the image, whose closing waits for them.
class BackgroundReads {
 public:
  BackgroundReads();
  ~BackgroundReads();

  // Returns zero or the first negative result. The reads that began before that one still run.
  [[nodiscard]] int begin(rbd_image_t image, std::span<const Transfer> reads, ReadQueue::Batch& batch);
  // Counts the batch's reads that have ended. With `wait`, that is all of them.
  void collect(ReadQueue::Batch& batch, bool wait);

 private:
  struct Read;

  std::list<Read> reads_;
};

}  // namespace logdisk::rbd

// Begins reads before the client's requests for them are served, so that one thread keeps many in flight.
//
// What is expected is only a guess. An early read is used only if it gives what Engine::read() would give at that time,
// and its errors are ignored, since Engine::read() then meets them itself. Only one thread may ever use an instance.
#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <memory>
#include <span>

#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/engine.h"

namespace logdisk {

class ReadQueue;

class EarlyReads {
 public:
  // The most memory that the reads take.
  static constexpr uint64_t kMostBytes = kMiB;

  enum class Taken { kNo, kFromMemory, kFromStore };

  EarlyReads(Engine& engine, View view);
  EarlyReads(const EarlyReads&) = delete;
  EarlyReads& operator=(const EarlyReads&) = delete;
  ~EarlyReads();

  // `ranges` are the reads that come next, in order. Begins as many of them as fit, and drops all others.
  void expect(std::span<const ByteRange> ranges) EXCLUDES(engine_lock);
  // If this read is the next that was expected, waits for it. After kNo, Engine::read() must fill the buffer.
  Taken take(uint64_t offset, std::span<std::byte> buffer) EXCLUDES(engine_lock);

  [[nodiscard]] size_t size() const { return reads_.size(); }
  // Whether this read is the next that was expected, and take() would not wait for it.
  [[nodiscard]] bool is_ready(ByteRange range);

 private:
  struct Read;

  [[nodiscard]] bool is_next(ByteRange range) const;
  void begin_unplanned() EXCLUDES(engine_lock);
  void load_pages() EXCLUDES(engine_lock);
  void drop_from(size_t index);
  void retire(Read& read);

  Core& core_;
  const View view_;
  std::unique_ptr<ReadQueue> queue_;  // Made for the first read.
  Duration next_try_{};               // To make it.
  std::deque<std::unique_ptr<Read>> reads_;
  uint64_t blocks_ = 0;
  uint64_t operations_ = 0;
};

}  // namespace logdisk

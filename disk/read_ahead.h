// Reads ahead of sequential readers, by logical address, so that it works however the blocks are scattered.
// Any thread may call. Private to disk/.
#pragma once

#include <array>
#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <thread>
#include <vector>

#include "disk/gatherer.h"
#include "disk/scan_position.h"
#include "engine/base/block.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"

namespace logdisk {

class ReadAhead {
 public:
  static constexpr uint64_t kChunkBytes = kMiB;

  ReadAhead(Engine& engine, Gatherer& gatherer) : engine_(engine), gatherer_(gatherer) {}
  ReadAhead(const ReadAhead&) = delete;
  ReadAhead& operator=(const ReadAhead&) = delete;
  ~ReadAhead();

  // Asks for the chunks that follow the position.
  void request(ScanPosition position);
  // Fills the start of `buffer` with what was read ahead and is still current. Returns how much.
  uint64_t take(View view, uint64_t offset, std::span<std::byte> buffer);

 private:
  static constexpr size_t kChunks = 16;
  // With this many reads of a chunk in flight, a volume that answers after a few milliseconds gives its bandwidth.
  static constexpr size_t kChunksAhead = 8;
  static constexpr size_t kThreads = kChunksAhead;

  struct Chunk {
    enum class State { kEmpty, kWanted, kLoading, kLoaded };

    State state = State::kEmpty;
    ScanPosition at;
    uint64_t bytes = 0;
    uint64_t turn = 0;   // The lowest is loaded first, and replaced first.
    unsigned users = 0;  // Threads in take(). While there are any, the chunk is not replaced.
    std::optional<Moment> read;
  };

  bool prepare() REQUIRES(mutex_);
  Chunk* find(View view, uint64_t offset) REQUIRES(mutex_);
  Chunk* oldest(bool wanted) REQUIRES(mutex_);
  bool copy_if_current(const Chunk& chunk, std::span<const Block> blocks, uint64_t offset, std::span<std::byte> buffer);
  std::span<Block> blocks_of(const Chunk& chunk) REQUIRES(mutex_) {
    return {&memory_[(&chunk - chunks_.data()) * kChunkBytes / kBlockBytes], chunk.bytes / kBlockBytes};
  }
  void work();

  Engine& engine_;
  Gatherer& gatherer_;
  Mutex mutex_;  // Never held together with another lock. A chunk that is loading or has users is used without it.
  std::condition_variable wanted_;
  std::condition_variable loaded_;
  std::array<Chunk, kChunks> chunks_ GUARDED_BY(mutex_);
  Blocks memory_ GUARDED_BY(mutex_);
  uint64_t turns_ GUARDED_BY(mutex_) = 0;
  bool stopping_ GUARDED_BY(mutex_) = false;
  std::vector<std::thread> threads_ GUARDED_BY(mutex_);  // Started by the first request.
};

}  // namespace logdisk

#include "disk/read_ahead.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <exception>
#include <span>

#include "disk/scan_position.h"
#include "engine/base/at_exit.h"
#include "engine/base/block.h"
#include "engine/base/mutex.h"
#include "engine/base/types.h"
#include "engine/engine.h"

namespace logdisk {

ReadAhead::~ReadAhead() {
  {
    const MutexLock lock(mutex_);
    stopping_ = true;
  }
  wanted_.notify_all();
  for (std::thread& thread : threads_) thread.join();
}

void ReadAhead::request(ScanPosition position) {
  const MutexLock lock(mutex_);
  if (!prepare()) return;
  uint64_t& offset = position.offset;
  offset = divide_up(offset, kChunkBytes) * kChunkBytes;
  for (size_t i = 0; i < kChunksAhead && offset < position.limit; ++i, offset += kChunkBytes) {
    if (find(position.view, offset) != nullptr) continue;
    Chunk* chunk = oldest(false);
    if (chunk == nullptr) return;
    *chunk = {Chunk::State::kWanted, position, std::min(kChunkBytes, position.limit - offset), ++turns_};
    wanted_.notify_one();
  }
}

// Returns false if the process's limits leave no room to read ahead, which must not fail the client's read.
bool ReadAhead::prepare() {
  try {
    if (!memory_) memory_ = make_bulk_blocks(kChunks * kChunkBytes / kBlockBytes);
    while (threads_.size() < kThreads) threads_.emplace_back([this] { work(); });
  } catch (const std::exception&) {
    // The next request tries again.
  }
  return !threads_.empty();
}

uint64_t ReadAhead::take(View view, uint64_t offset, std::span<std::byte> buffer) {
  uint64_t done = 0;
  for (MutexLock lock(mutex_); done < buffer.size();) {
    const uint64_t within = (offset + done) % kChunkBytes;
    Chunk* chunk = find(view, offset + done - within);
    if (chunk == nullptr || within >= chunk->bytes) break;
    ++chunk->users;
    const AtExit release([&] { --chunk->users; });
    loaded_.wait(lock, [&] { return chunk->state == Chunk::State::kLoaded || chunk->state == Chunk::State::kEmpty; });
    if (chunk->state == Chunk::State::kEmpty) break;

    const std::span<const Block> blocks = blocks_of(*chunk);
    const std::span part = buffer.subspan(done, std::min(buffer.size() - done, chunk->bytes - within));
    bool current = false;
    {
      const MutexUnlocked unlocked(mutex_);
      current = copy_if_current(*chunk, blocks, offset + done, part);
    }
    // Free a chunk that is stale or has been read to its end, so that it does not crowd out what lies ahead.
    if (!current || within + part.size() == chunk->bytes) chunk->state = Chunk::State::kEmpty;
    if (!current) break;
    done += part.size();
  }
  return done;
}

bool ReadAhead::copy_if_current(const Chunk& chunk, std::span<const Block> blocks, uint64_t offset,
                                std::span<std::byte> buffer) {
  if (!engine_.is_current(chunk.at.view, {offset, buffer.size()}, *chunk.read)) return false;
  std::memcpy(buffer.data(), &std::as_bytes(blocks)[offset - chunk.at.offset], buffer.size());
  return true;
}

ReadAhead::Chunk* ReadAhead::find(View view, uint64_t offset) {
  for (Chunk& chunk : chunks_) {
    if (chunk.state != Chunk::State::kEmpty && chunk.at.view == view && chunk.at.offset == offset) return &chunk;
  }
  return nullptr;
}

// The next chunk to load if `wanted`, and otherwise the next to replace.
ReadAhead::Chunk* ReadAhead::oldest(bool wanted) {
  Chunk* best = nullptr;
  for (Chunk& chunk : chunks_) {
    if (!wanted && chunk.users == 0 && chunk.state == Chunk::State::kEmpty) return &chunk;
    const bool fits =
        wanted ? chunk.state == Chunk::State::kWanted : chunk.users == 0 && chunk.state == Chunk::State::kLoaded;
    if (fits && (best == nullptr || chunk.turn < best->turn)) best = &chunk;
  }
  return best;
}

void ReadAhead::work() {
  for (MutexLock lock(mutex_);;) {
    wanted_.wait(lock, [this]() REQUIRES(mutex_) { return stopping_ || oldest(true) != nullptr; });
    if (stopping_) return;
    Chunk& chunk = *oldest(true);
    chunk.state = Chunk::State::kLoading;
    const std::span<Block> blocks = blocks_of(chunk);
    try {
      const MutexUnlocked unlocked(mutex_);
      gatherer_.await(chunk.at);
      chunk.read = engine_.read_blocks(chunk.at.view, {chunk.at.offset / kBlockBytes}, blocks, chunk.at.caching());
    } catch (const std::exception&) {
      // Read-ahead errors are ignored. If the client does read the bad block, it gets the error then.
    }
    chunk.state = chunk.read ? Chunk::State::kLoaded : Chunk::State::kEmpty;
    loaded_.notify_all();
  }
}

}  // namespace logdisk

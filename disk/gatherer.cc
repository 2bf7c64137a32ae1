#include "disk/gatherer.h"

#include <algorithm>
#include <bit>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <memory>
#include <span>
#include <thread>

#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/mutex.h"
#include "engine/base/types.h"
#include "engine/store/bridging.h"

namespace logdisk {
namespace {

using namespace std::chrono_literals;

// A window is as wide as the scan has been long, so a scan that ends has wasted reads in proportion to its length.
constexpr uint64_t kNarrowestBytes = 4 * kMiB;
constexpr uint64_t kWidestBytes = 64 * kMiB;
// Two windows are in use, and the one before them has yet to leave the cache.
constexpr uint64_t kMostWindows = 3;
constexpr size_t kBatchBlocks = 256;
// Half of a capped volume's bandwidth is left to the cleaner, which makes room for the blocks to be written back.
constexpr Bridging kBridgeSparingly{kBridgeEvenly.longest_gap, kBridgeEvenly.mean_blocks / 2 + 1};
// If scattered blocks come faster than this, plain read-ahead does better, and gathering rests for kPause.
constexpr Duration kSlowBlock = 30us;
constexpr Duration kPause = 2s;
// The reader waits for a window, so on a very slow store the rest of it is left to plain read-ahead.
constexpr Duration kLongestLoad = 4s;
// A scan that has not advanced for this long gives way to another.
constexpr Duration kAbandonedAfter = 2s;

}  // namespace

Gatherer::~Gatherer() {
  stop();
  if (thread_.joinable()) thread_.join();
}

void Gatherer::stop() {
  const MutexLock lock(mutex_);
  stopping_ = true;
  changed_.notify_all();
}

void Gatherer::await(const ScanPosition& position) {
  MutexLock lock(mutex_);
  if (!find(position)) {
    if (!may_open(position)) return;
    const MutexUnlocked unlocked(mutex_);
    const ByteRange next{position.offset, std::min(kMiB, position.limit - position.offset)};
    if (engine_.scattered_blocks(position.view, next).empty()) return;
  }
  if (const std::shared_ptr<Window> window = open(position))
    changed_.wait(lock, [&] { return window->loaded || stopping_; });
}

bool Gatherer::reach(const ScanPosition& position) {
  MutexLock lock(mutex_);
  const std::shared_ptr<Window> window = find(position);
  if (!window) return false;
  changed_.wait(lock, [&] { return window->loaded || stopping_; });
  if (stopping_) return false;
  last_used_ = engine_.clock().elapsed();
  try {
    // The defragmenter may still need the blocks just behind the reader.
    while (!windows_.empty() && windows_.front()->loaded &&
           windows_.front()->end + 2 * kNarrowestBytes <= position.offset) {
      const std::shared_ptr<Window> left = windows_.front();
      windows_.pop_front();
      if (left->start.caching() == Caching::kPass) engine_.uncache(left->start.view, left->blocks);
    }
    if (window->slow && window->end < position.limit) open(position.moved_to(window->end));
  } catch (const std::exception&) {
    // Read-ahead must not fail the client's read.
  }
  return window->slow && window->cached;
}

std::shared_ptr<Gatherer::Window> Gatherer::find(const ScanPosition& position) const {
  const auto found = std::ranges::find_if(windows_, [&](const auto& window) { return window->holds(position); });
  return found == windows_.end() ? nullptr : *found;
}

// Whether the position is the next of the scan that the windows belong to.
bool Gatherer::continues(const ScanPosition& position) const {
  if (windows_.empty()) return false;
  const Window& last = *windows_.back();
  return position.view == last.start.view && position.start < last.end && position.offset >= last.end;
}

bool Gatherer::may_open(const ScanPosition& position) const {
  const Duration now = engine_.clock().elapsed();
  if (now < paused_until_ || stopping_) return false;
  return windows_.empty() || continues(position) || (windows_.back()->loaded && now - last_used_ >= kAbandonedAfter);
}

// Returns the window that holds the position, or null if there is none and may be none.
std::shared_ptr<Gatherer::Window> Gatherer::open(ScanPosition position) {
  if (std::shared_ptr<Window> window = find(position); window || !may_open(position)) return window;
  const uint64_t widest = std::min(kWidestBytes, engine_.block_cache_bytes() / kMostWindows);
  if (widest < kNarrowestBytes) return nullptr;
  if (!thread_.joinable()) thread_ = std::thread([this] { work(); });
  if (!continues(position)) windows_.clear();
  // A scan that leaves the windows behind for blocks that are in order does not come by to drop them.
  while (windows_.size() > 2 * kMostWindows && windows_.front()->loaded) windows_.pop_front();

  const uint64_t width = std::bit_floor(std::min(position.offset - position.start + kNarrowestBytes, widest));
  const uint64_t end = std::min(position.limit, (position.offset / width + 1) * width);
  // The read-ahead's threads come in no order, so begin a little earlier.
  position.offset = std::max(position.start, position.offset / kNarrowestBytes * kNarrowestBytes);
  windows_.push_back(std::make_shared<Window>(Window{position, end}));
  changed_.notify_all();
  return windows_.back();
}

std::shared_ptr<Gatherer::Window> Gatherer::next_to_load() const {
  const auto next = std::ranges::find_if(windows_, [](const auto& window) { return !window->loaded; });
  return next == windows_.end() ? nullptr : *next;
}

void Gatherer::work() {
  for (MutexLock lock(mutex_); !stopping_;) {
    const std::shared_ptr<Window> window = next_to_load();
    if (!window) {
      changed_.wait(lock);
      continue;
    }
    {
      const MutexUnlocked unlocked(mutex_);
      window->slow = load(*window);
    }
    window->loaded = true;
    last_used_ = engine_.clock().elapsed();
    if (!window->slow && window->blocks.size() >= kBatchBlocks) paused_until_ = last_used_ + kPause;
    changed_.notify_all();
  }
}

// Returns whether the blocks were slow to come.
bool Gatherer::load(Window& window) {
  const View view = window.start.view;
  try {
    window.blocks = engine_.scattered_blocks(view, {window.start.offset, window.end - window.start.offset});
    const Blocks memory = make_blocks(kBatchBlocks);
    const Duration start = engine_.clock().elapsed();
    std::span<const Lba> rest = window.blocks;
    while (!rest.empty() && !stopping_) {
      if (engine_.clock().elapsed() - start > kLongestLoad) break;
      const size_t count = std::min(kBatchBlocks, rest.size());
      engine_.read_listed(view, rest.first(count), {memory.get(), count}, Caching::kKeep, kBridgeSparingly);
      rest = rest.subspan(count);
    }
    window.cached = rest.size() <= window.blocks.size() / 2;
    return !window.blocks.empty() && engine_.clock().elapsed() - start > kSlowBlock * window.blocks.size();
  } catch (const std::exception&) {
    // Read-ahead errors are ignored. If the client does read the bad block, it gets the error then.
    return false;
  }
}

}  // namespace logdisk

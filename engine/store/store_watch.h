// Notices what the host or another program does to a served file or device.
//
// A file that is only removed or renamed still works. One that is truncated or overwritten is lost: nothing more may be
// written to it or acknowledged. To tell an overwrite, the watch remembers how the header's blocks and recent log
// records begin, and reads them back. It does so before a write only if inotify has just reported another program.
#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <string>

#include "engine/base/descriptor.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "engine/store/host_file.h"
#include "engine/store/location.h"
#include "engine/store/store.h"

namespace logdisk {

class StoreWatch {
 public:
  explicit StoreWatch(const HostFile& file) : file_(file) {}

  // ---- For the server

  // Until this is called, nothing is watched. Call it before any write, and after any fork.
  void start(uint64_t needed_bytes);
  // Returns when the condition may have changed, after ten seconds at most. Only one thread may call it.
  void wait();
  // Ends the present wait(), and every later one.
  void end_waiting();
  // Reads the store, to see whether it was overwritten.
  void verify();
  [[nodiscard]] StoreCondition condition();

  // ---- For the store

  // Throws EIO if the store is lost.
  void require_intact();

  // Calls require_intact(), and spans a write or a discard.
  class Change {
   public:
    explicit Change(StoreWatch& watch);
    Change(const Change&) = delete;
    Change& operator=(const Change&) = delete;
    ~Change() { watch_.changing_.unlock_shared(); }

   private:
    StoreWatch& watch_;
  };

  // These two need a Change.
  void wrote(std::span<const Transfer> batch);
  void forget(uint64_t offset, uint64_t bytes);
  void expect_size(uint64_t bytes);

 private:
  // The start of a block, which includes its checksum.
  struct Mark {
    uint64_t offset = 0;
    std::optional<std::array<std::byte, 64>> start;  // Nothing if it is unknown.

    [[nodiscard]] bool within(uint64_t first, uint64_t bytes) const { return offset - first < bytes; }
    void take_from(const std::byte* block);
  };
  struct Marks {
    std::array<Mark, 2> superblocks;
    std::array<Mark, 2> roots;
    // The newest record since the last checkpoint, and what that was at the last wait(). The newest alone would miss
    // an earlier copy of the image that is put back while we go on writing.
    std::array<Mark, 2> records;

    void forget_records(uint64_t offset, uint64_t bytes);
  };

  [[nodiscard]] Mark read_mark(uint64_t offset) const;
  [[nodiscard]] bool marks_differ();
  [[nodiscard]] bool has_events() const;
  bool listen(bool to_every_write);
  void take_events();
  void verify_size();
  void lose(ImageState state, const std::string& what);

  const HostFile& file_;
  Descriptor events_;  // Invalid if the host has no inotify to spare.
  Descriptor ending_;
  std::atomic<bool> started_ = false;
  std::atomic<uint64_t> needed_bytes_ = 0;
  std::atomic<bool> wrote_ = false;    // Since the last wait().
  std::atomic<bool> suspect_ = false;  // Events are being looked into, or there are visitors.
  std::atomic<bool> lost_ = false;

  // Only wait() uses these.
  bool busy_ = false;
  int64_t change_time_ = 0;
  // Opens by others that are not closed yet. One may be about to overwrite the file, but may also read it for hours, so
  // they count only for a moment.
  int visitors_ = 0;
  std::chrono::steady_clock::time_point visit_end_;

  SharedMutex changing_;  // Held exclusively to read the marks back while no write is in flight.
  Mutex mutex_;
  Marks marks_ GUARDED_BY(mutex_);
  StoreCondition loss_ GUARDED_BY(mutex_);
};

}  // namespace logdisk

// Decides when to look for the reads that wait behind a connection's present request, and begins them early.
// Only the connection's own thread may call. Private to disk/.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/types.h"
#include "engine/early_reads.h"
#include "engine/engine.h"

namespace logdisk {

class WaitingReads {
 public:
  using List = std::function<void(std::vector<ByteRange>&)>;

  WaitingReads(Engine& engine, View view, List list) : early_(engine, view), list_(std::move(list)) {}

  // Call for each read. Returns false if the caller must do it.
  bool take(uint64_t offset, std::span<std::byte> buffer);
  // The caller's own read needed the store.
  void note_miss() { reads_since_miss_ = 0; }
  // Call before the thread waits for something else.
  void begin_all();

 private:
  // Looking costs a system call, which reads that the cache serves should not pay.
  static constexpr uint64_t kWarmAfterReads = 64;

  void look(std::optional<ByteRange> present);

  EarlyReads early_;
  const List list_;
  std::vector<ByteRange> ranges_;
  uint64_t reads_since_miss_ = kWarmAfterReads;
  size_t look_at_size_ = 0;  // Look again once only this many reads are under way.
  uint64_t last_end_ = 0;
};

}  // namespace logdisk

// Seals units into packs, and uploads each as it fills. One thread at a time may use it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <span>

#include "engine/base/types.h"
#include "replica/archive.h"
#include "replica/bytes.h"
#include "replica/format.h"

namespace logdisk::replica {

// The sizes that a writer works in. The tests choose far smaller limits, to reach every case with little data.
struct Limits {
  uint64_t pack_bytes = kPackBytes;
  uint64_t page_items = kUnitBytes / sizeof(Piece);
  uint64_t window_blocks = 32 * kMiB / kBlockBytes;  // How much data is read or copied at once.
  uint64_t held_pieces = 1 << 18;                    // How many pieces may wait in memory.
  uint64_t least_doubt_bytes = 8 * kMiB;             // Less is not worth a collection.
  uint64_t heads_per_sweep = 256;
};

class PackWriter {
 public:
  // `last_pack` is the newest id that any PackWriter of this term has taken.
  PackWriter(Archive& archive, const Limits& limits, PackId& last_pack)
      : archive_(archive), limits_(limits), last_pack_(last_pack) {}

  // Adds a page of the index. It is cached too, so that merging a recent run needs no request.
  UnitRef add_page(ByteSpan page);
  // Adds blocks that have data. `pieces` has a piece of one block for each, and gets their units.
  void add_blocks(std::span<Piece* const> pieces, const std::function<const std::byte*(size_t)>& block_at);
  // Uploads the last pack. Returns the bytes of all packs since the last call.
  uint64_t finish();

  [[nodiscard]] const Limits& limits() const { return limits_; }

 private:
  UnitRef add(ByteSpan plain);
  void upload();

  Archive& archive_;
  const Limits& limits_;
  PackId& last_pack_;
  PackId id_;
  Bytes pack_;
  uint64_t uploaded_bytes_ = 0;
};

}  // namespace logdisk::replica

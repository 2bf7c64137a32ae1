// The workload's ways of reading.
#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <span>
#include <stdexcept>
#include <utility>
#include <vector>

#include "engine/base/at_exit.h"
#include "engine/base/block.h"
#include "engine/base/byte_ranges.h"
#include "engine/base/engine_lock.h"
#include "engine/base/types.h"
#include "engine/early_reads.h"
#include "engine/engine.h"
#include "engine/store/bridging.h"
#include "testing/model.h"
#include "testing/seams.h"
#include "testing/sim_store.h"
#include "testing/workload.h"

namespace logdisk {

Sectors Workload::expected(Range range) const {
  const auto first = model_.now().at(range.volume).sectors.begin() + static_cast<ptrdiff_t>(range.first);
  return {first, first + static_cast<ptrdiff_t>(range.count)};
}

void Workload::read() {
  if (has_failed()) return;
  const Range range = pick_range(pick_volume());
  const auto in_use = in_use_.insert(range.volume);
  // The read may see the disk as it was before the guests ran, or after any group of them.
  std::vector<Sectors> allowed{expected(range)};
  const bool outermost = depth_ == 0;
  if (outermost) after_guests_ = [&] { allowed.push_back(expected(range)); };
  const AtExit restore([&] {
    in_use_.erase(in_use);
    if (outermost) after_guests_ = nullptr;
  });
  perform("reading", outermost ? kAnybody : kNobody, [&] {
    const Sectors found = read_sectors(rig_.engine(), range.volume, range.first, range.count);
    if (!has_failed() && std::ranges::find(allowed, found) == allowed.end())
      throw std::logic_error("a read returned wrong data");
  });
}

// However long ago an early read began, it must show the disk as it is when it is taken.
void Workload::read_early() {
  if (has_failed()) return;
  std::vector<Range> ranges(random_.between(1, 4));
  const VolumeId volume = pick_volume();
  const auto in_use = in_use_.insert(volume);
  const AtExit done([&] { in_use_.erase(in_use); });
  std::vector<ByteRange> announced;
  for (auto& range : ranges) {
    range = pick_range(volume);
    announced.push_back({offset_of_sector(range.first), range.count * kSectorBytes});
  }
  perform("reading", kAnybody, [&] {
    EarlyReads early(rig_.engine(), volume);
    early.expect(announced);
    for (const auto& range : ranges) {
      let_guests_in();
      bool taken = false;
      const Sectors found = read_sectors(range.count, [&](std::span<std::byte> buffer) {
        taken = early.take(offset_of_sector(range.first), buffer) != EarlyReads::Taken::kNo;
        if (!taken) std::ranges::fill(buffer, std::byte{});
      });
      const AllocationsMayFail ours(false);
      if (has_failed()) return;
      if (taken && found != expected(range)) throw std::logic_error("an early read returned wrong data");
      ++tally_[taken ? "early reads used" : "early reads dropped"];
    }
  });
}

// Gathers an island in the cache and writes it back, as a scan of a slow store does.
void Workload::scan() {
  const uint64_t offset = offset_of_sector(random_.below(islands_) * kIslandSectors);
  const ByteRange island{offset, kIslandBlocks * kBlockBytes};
  const std::vector<Lba> lbas = blocks_in({&island, 1});
  const Blocks memory = make_blocks(lbas.size());
  const VolumeId volume = pick_volume();
  perform("scanning", kWrites, [&] {
    rig_.engine().read_listed(volume, lbas, {memory.get(), lbas.size()}, Caching::kKeep, kBridgeEvenly);
    Lock lock = rig_.lock();
    rig_.image().defragmenter.write_back(lock, lba_in(volume, lbas.front()));
    const bool written = rig_.image().defragmenter.step_urgently(lock);
    lock.unlock();
    rig_.engine().uncache(volume, lbas);
    const AllocationsMayFail ours(false);
    tally_["windows written back"] += written ? 1 : 0;
  });
}

}  // namespace logdisk

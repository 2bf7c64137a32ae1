#include "recovery/summary_scan.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <tuple>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/store/store.h"
#include "recovery/header.h"
#include "recovery/log_reader.h"

namespace logdisk {
namespace {

constexpr uint64_t kScanBlocks = 1024;

// A run continues the log where the last was cut off, so a summary that sorts after a later run's record is void.
void drop_void_records(std::vector<FoundSummary>& summaries) {
  uint32_t newest_run = 0;
  std::erase_if(summaries, [&](const FoundSummary& summary) {
    if (!summary.label) newest_run = std::max(newest_run, summary.run);
    return summary.run < newest_run;
  });
}

}  // namespace

SummaryScan scan_summaries(Store& store, const Header& header, const Progress& progress) {
  SummaryScan scan;
  const uint64_t window_blocks = std::min<uint64_t>(kScanBlocks, header.geometry.segment_blocks);
  const Blocks memory = make_blocks(window_blocks);
  const Pba end = header.geometry.start_of({header.geometry.segment_count});
  for (Pba place = header.geometry.start_of(header.geometry.first_segment()); place < end;) {
    const std::span window(memory.get(), std::min(window_blocks, end - place));
    read_leniently(store, place, window);
    for (const Block& block : window) {
      const bool label = is_summary(block, kLabelMagic, place, header);
      if (label || is_summary(block, kRecordMagic, place, header)) {
        const auto& found = block.as<Summary>();
        scan.summaries.push_back(
            {place, found.position.sequence, found.run.number, found.link_to_it(), found.position.link(), label});
        scan.disk_size = std::ranges::max(scan.disk_size, found.disk_size, {}, &DiskSize::bytes);
        scan.durable = std::max(scan.durable, found.durable);
        scan.last_run = std::max(scan.last_run, found.run.number);
      }
      ++place;
    }
    progress(byte_offset(place), byte_offset(end));
  }
  // A label describes the disk as it was before the record with its number was finished, so the label sorts first.
  std::ranges::sort(scan.summaries, {}, [](const FoundSummary& s) { return std::tuple(s.sequence, !s.label, ~s.run); });
  drop_void_records(scan.summaries);
  return scan;
}

Sequence SummaryScan::unbroken_since(Sequence end) const {
  std::optional<Run> link;
  for (size_t index = summaries.size(); index-- > 0;) {
    const FoundSummary& summary = summaries[index];
    if (summary.label || summary.sequence >= end) continue;
    if (summary.sequence + 1 != end || (link && summary.link_to_it != *link)) break;
    end = summary.sequence;
    link = summary.link;
  }
  return end;
}

}  // namespace logdisk

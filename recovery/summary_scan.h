// Finds every summary that is left anywhere in the store. Only repair needs this.
#pragma once

#include <cstdint>
#include <vector>

#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/store/store.h"
#include "recovery/header.h"

namespace logdisk {

struct FoundSummary {
  Pba place;
  Sequence sequence;
  uint32_t run;
  Run link_to_it;
  Run link;
  bool label;
};

struct SummaryScan {
  // Oldest first, without the records that a crash cut off and a later run replaced. Labels are included.
  std::vector<FoundSummary> summaries;
  DiskSize disk_size{};  // The largest disk size that any summary gives.
  Sequence durable;      // The latest record that any summary calls durable.
  uint32_t last_run = 0;

  // The start of the unbroken chain of records that ends just before `end`.
  [[nodiscard]] Sequence unbroken_since(Sequence end) const;
};

SummaryScan scan_summaries(Store& store, const Header& header, const Progress& progress);

}  // namespace logdisk

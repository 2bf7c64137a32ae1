#include "engine/tables/volume_table.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "engine/tables/timeline.h"

namespace logdisk {
namespace {

// The page tree's inner pages above a table's first page.
constexpr uint64_t kPagesAboveTable = 3;

uint64_t new_pages(uint64_t needed, uint64_t present) {
  return excess(needed, present) + (present == 0 && needed > 0 ? kPagesAboveTable : 0);
}

std::span<const std::byte> page_among(std::span<const VolumeItem> items, uint64_t page) {
  const std::span rest = items.subspan(std::min(items.size(), page * kPerPage<VolumeItem>));
  return std::as_bytes(rest.first(std::min(rest.size(), kPerPage<VolumeItem>)));
}

}  // namespace

void VolumeTable::load(PageTree& pages, const VolumeTotals& totals) {
  for (uint64_t i = 0; i < totals.count; ++i) {
    const Block& page = pages.read(page_for(i / kPerPage<VolumeItem>, 0));
    timelines_.add(saved_.emplace_back(page.as<PageOf<VolumeItem>>()[i % kPerPage<VolumeItem>]));
    pages.evict();
  }
  for (uint64_t i = 0; i < totals.point_count; ++i) {
    const Block& page = pages.read(page_of(Table::kVolumePoints, i / kPerPage<VolumePointItem>));
    const VolumePointItem& item = page.as<PageOf<VolumePointItem>>()[i % kPerPage<VolumePointItem>];
    if (item.volume == kMainDisk) throw damaged("the list of snapshots is malformed");
    timelines_.add_point(timelines_.at(item.volume), Point::of(item.point));
    pages.evict();
  }
  volume_pages_ = volume_pages(totals.count);
  point_pages_ = point_pages(totals.point_count);
  point_changes_ = timelines_.point_changes();
}

void VolumeTable::save(PageTree& pages) {
  save_volumes(pages);
  if (point_changes_ != timelines_.point_changes()) save_points(pages);
}

void VolumeTable::save_volumes(PageTree& pages) {
  std::vector<VolumeItem> items;
  items.reserve(timelines_.count());
  for (const Timeline& timeline : timelines_.all()) {
    if (timeline.id != kMainDisk) items.emplace_back(timeline).unswept = is_unswept(timeline) ? 1 : 0;
  }
  const std::vector<VolumeItem> before = std::exchange(saved_, {});
  volume_pages_ = std::max(volume_pages_, volume_pages(items.size()));
  for (uint64_t page = 0; page < volume_pages_; ++page) {
    const std::span contents = page_among(items, page);
    if (!contents.empty() && std::ranges::equal(contents, page_among(before, page))) continue;
    for (uint64_t copy = 0; copy < kCopies; ++copy)
      std::ranges::copy(contents, pages.overwrite(page_for(page, copy)).data());
  }
  volume_pages_ = volume_pages(items.size());
  saved_ = std::move(items);
}

void VolumeTable::save_points(PageTree& pages) {
  point_pages_ = std::max(point_pages_, point_pages(timelines_.point_count()));
  for (uint64_t page = 0; page < point_pages_; ++page) pages.overwrite(page_of(Table::kVolumePoints, page));
  uint64_t index = 0;
  for (const Timeline& timeline : timelines_.all()) {
    if (timeline.id == kMainDisk) continue;
    for (const Point& point : timeline.catalog.points()) {
      Block& page = pages.edit(page_of(Table::kVolumePoints, index / kPerPage<VolumePointItem>));
      page.as<PageOf<VolumePointItem>>()[index++ % kPerPage<VolumePointItem>] = {timeline.id, 0, point.item()};
    }
  }
  point_pages_ = point_pages(index);
  point_changes_ = timelines_.point_changes();
}

uint64_t VolumeTable::unsaved_pages() const {
  return kCopies * new_pages(volume_pages(timelines_.count()), volume_pages_) +
         new_pages(point_pages(timelines_.point_count()), point_pages_);
}

bool VolumeTable::is_unswept(const Timeline& timeline) const {
  const auto suspect = timelines_.suspects.lower_bound(lba_in(timeline.id));
  return timeline.unswept != 0 || (suspect != timelines_.suspects.end() && volume_of(*suspect) == timeline.id);
}

}  // namespace logdisk

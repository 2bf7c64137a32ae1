#include "engine/tables/catalog.h"

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <iterator>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>

#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/point.h"

namespace logdisk {

void Catalog::load(PageTree& pages, uint32_t count) {
  for (uint32_t i = 0; i < count; ++i) {
    add(Point::of(pages.read(page_of(Table::kPoints, i / kPointsPerPage)).as<PageOf<PointItem>>()[i % kPointsPerPage]));
  }
  saved_pages_ = pages_needed();
  changed_ = false;
}

void Catalog::find_surplus_pages(PageTree& pages) {
  for (; saved_pages_ < divide_up(kMaxPoints, kPointsPerPage); ++saved_pages_) {
    const PageId page = page_of(Table::kPoints, saved_pages_);
    if (!pages.next_present(page, page + 1)) break;
    changed_ = true;
  }
}

void Catalog::save(PageTree& pages) {
  if (!changed_) return;
  for (uint64_t page = 0; page < std::max(saved_pages_, pages_needed()); ++page) {
    auto& items = pages.overwrite(page_of(Table::kPoints, page)).as<PageOf<PointItem>>();
    saved_pages_ = std::max(saved_pages_, page + 1);
    for (size_t i = 0; i < kPointsPerPage && page * kPointsPerPage + i < points_.size(); ++i) {
      items[i] = points_[page * kPointsPerPage + i].item();
    }
  }
  saved_pages_ = pages_needed();
  changed_ = false;
}

void Catalog::add(Point point) {
  if (points_.size() == kMaxPoints || !point.epoch || point.epoch == kLive || pins(point.epoch) ||
      point.time < WallTime() || point.time > kLatestTime) {
    throw damaged("the list of snapshots is malformed");
  }
  points_.push_back(std::move(point));
  changed_ = true;
}

void Catalog::extend_name(Epoch epoch, std::string_view more) {
  std::string& name = points_[index_of(epoch)].name;
  if (name.size() + more.size() > kMaxNameBytes) throw damaged("a snapshot's name is too long");
  if (points_[index_of(epoch)].is_pin) throw damaged("the log gives a name to a replica's pin");
  name += more;
  changed_ = true;
}

void Catalog::remove(Epoch epoch) {
  points_.erase(points_.begin() + static_cast<ptrdiff_t>(index_of(epoch)));
  changed_ = true;
}

void Catalog::forget_block_counts() {
  for (Point& point : points_) changed_ |= std::exchange(point.blocks, std::nullopt).has_value();
}

size_t Catalog::named_count() const {
  return std::ranges::count_if(points_, [](const Point& point) { return !point.name.empty(); });
}

const Point* Catalog::find(Epoch epoch) const {
  const auto found = std::ranges::lower_bound(points_, epoch, {}, &Point::epoch);
  return found != points_.end() && found->epoch == epoch ? &*found : nullptr;
}

const Point* Catalog::find(std::string_view name) const {
  const auto found = std::ranges::find(points_, name, &Point::name);
  return found != points_.end() && !name.empty() ? &*found : nullptr;
}

std::span<const Point> Catalog::showing(Epoch birth, Epoch death) const {
  const auto first = std::ranges::lower_bound(points_, birth, {}, &Point::epoch);
  return {first, std::ranges::lower_bound(first, points_.end(), death, {}, &Point::epoch)};
}

Epoch Catalog::last_before(Epoch epoch) const {
  const auto later = std::ranges::lower_bound(points_, epoch, {}, &Point::epoch);
  return later == points_.begin() ? Epoch{} : std::prev(later)->epoch;
}

size_t Catalog::index_of(Epoch epoch) const {
  const Point* point = find(epoch);
  if (point == nullptr) throw damaged("the log names a snapshot that does not exist");
  return point - points_.data();
}

}  // namespace logdisk

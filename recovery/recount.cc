#include "recovery/recount.h"

#include <algorithm>
#include <functional>
#include <optional>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/volume_format.h"
#include "engine/survey.h"
#include "engine/tables/block_map.h"
#include "engine/tables/segments.h"
#include "engine/tables/timeline.h"
#include "engine/tables/version_tree.h"

namespace logdisk {

void Recount::find_owners() {
  for_each_version([&](Version& version, bool /*again*/) {
    if (!owns(version) && holds(version) && !is_spoken_for(version.place))
      tables_.map.set_owner(version.place, version.lba);
  });
}

void Recount::count() {
  for (SegmentId id = geometry_.first_segment(); geometry_.contains(id); ++id) {
    if (is_data_place(geometry_.start_of(id))) tables_.segments.keep_open(id);
  }
  tables_.segments.set_counting(true);
  Sums& totals = tables_.totals;
  totals.live_blocks = totals.crc_blocks = 0;
  for (Timeline& timeline : tables_.timelines.all()) {
    timeline.live_blocks = timeline.own_blocks = timeline.map_items = 0;
    const bool has_past = tables_.versions.first_in(lba_in(timeline.id), lba_in(timeline.id + 1)).has_value();
    timeline.unindexed = has_past ? timeline.epoch : Epoch{};
    has_past ? tables_.timelines.prune_everywhere(timeline) : tables_.timelines.end_pruning(timeline);
    if (timeline.origin != nullptr || timeline.deleted != 0) tables_.timelines.ask_for_sweep(timeline);
  }
  count_map_items();
  for_each_version([&](Version& version, bool again) {
    Timeline& timeline = tables_.timelines.of(version.lba);
    if (version.death == kLive) {
      ++totals.live_blocks;
      ++timeline.live_blocks;
    }
    if (!owns(version)) version.place = kLostPlace;
    if (version.place == kLostPlace || again) return;
    tables_.segments.add_block(version.place, totals.clock);
    ++timeline.own_blocks;
    if (is_crc(tables_.version_at(version.lba, version.place).value_or(version).checksum)) ++totals.crc_blocks;
  });
}

void Recount::count_map_items() {
  for (Lba next;; tables_.evict()) {
    const std::vector<MapItem> items = tables_.map.items_from(next, kMappingsPerPage);
    if (items.empty()) return;
    for (const MapItem& item : items) ++tables_.timelines.of(item.lba).map_items;
    next = items.back().lba + 1;
  }
}

void Recount::for_each_version(const std::function<void(Version&, bool again)>& visit) {
  for (const Timeline& timeline : tables_.timelines.all()) {
    const Lba end{tables_.timelines.size_of(timeline).blocks};
    // With any epoch but kLive, this skips only the blocks that have no past version either.
    for (Lba block; (block = tables_.views.skip_to_own(timeline, Epoch{1}, block, end)) < end; ++block) {
      visit_block(lba_in(timeline.id, block), visit);
      tables_.evict();
    }
  }
}

void Recount::visit_block(Lba lba, const std::function<void(Version&, bool again)>& visit) {
  std::vector<Version> versions = tables_.versions.versions_of(lba);
  const Mapping live = tables_.map.get(lba);
  // A block whose mapping was lost seems always to have shown the origin, which would hide its past.
  if (live.place() == kOriginPlace && !versions.empty() && live.birth < versions.back().death) {
    tables_.map.set(lba, Mapping::of(kOriginPlace, {}, versions.back().death, true));
  }
  if (live.place()) versions.push_back(Version::of(lba, live));
  for (auto version = versions.begin(); version != versions.end(); ++version) {
    const Pba place = version->place;
    if (place == kOriginPlace) continue;
    visit(*version, any_at({versions.begin(), version}, place));
    if (version->place == place) continue;
    version->death == kLive ? tables_.map.set(lba, Mapping::of(kLostPlace, {}, live.birth))
                            : tables_.versions.put(*version);
  }
}

// Clones often write the same data to the same block, so a matching checksum does not displace another volume.
bool Recount::is_spoken_for(Pba place) {
  const std::optional<Version> occupant = tables_.occupant(place);
  return occupant && !is_crc(occupant->checksum) && holds(*occupant);
}

bool Recount::is_data_place(Pba place) const {
  const SegmentId id = geometry_.segment_of(place);
  return geometry_.contains(place) && id != geometry_.first_segment() &&
         tables_.segments[id].state != Segment::State::kTables;
}

bool Recount::owns(const Version& version) {
  return is_data_place(version.place) && tables_.map.owner(version.place) == version.lba;
}

bool Recount::holds(const Version& version) {
  if (!is_data_place(version.place)) return false;
  Block block;
  Fetch fetch{version, &block};
  fetch_all(engine_.store(), engine_.image_id(), {&fetch, 1});
  return fetch.outcome == Fetch::Outcome::kGood;
}

}  // namespace logdisk

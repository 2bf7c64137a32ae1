#include "recovery/recount.h"

#include <algorithm>

#include "engine/survey.h"

namespace logdisk {

void Recount::find_owners() {
  for_each_block([&](Version& version, bool /*again*/) {
    if (!owns(version) && holds(version)) tables_.map.set_owner(version.place, version.lba);
  });
}

void Recount::count() {
  for (SegmentId id = engine_.geometry.first_segment(); engine_.geometry.contains(id); ++id) {
    if (is_data_place(engine_.geometry.start_of(id))) tables_.segments.keep_open(id);
  }
  tables_.segments.set_counting(true);
  tables_.totals.live_blocks = 0;
  tables_.totals.unpruned = tables_.versions.empty() ? 0 : 1;
  for_each_block([&](Version& version, bool again) {
    if (version.death == kLive) ++tables_.totals.live_blocks;
    if (!owns(version)) version.place = kLostPlace;
    if (version.place != kLostPlace && !again) tables_.segments.add_block(version.place, tables_.totals.clock);
  });
}

// Moves the blocks of the emptiest segments into the dead places of the fullest.
void Recount::free_reserve() {
  const Geometry& geometry = engine_.geometry;
  std::vector<SegmentId> order;
  for (SegmentId id = geometry.first_segment(); geometry.contains(id); ++id) {
    if (is_data_place(geometry.start_of(id))) order.push_back(id);
  }
  std::ranges::sort(order, {}, [&](SegmentId id) { return tables_.segments[id].used; });
  // The log takes three, and the new pages one or more.
  const size_t wanted = kReserveSegments + 4 + tables_.pages.unplaced_pages() / geometry.pairs_per_segment();

  Pba hole;
  const auto next_hole = [&] {
    do {
      if (hole && geometry.blocks_left(hole) > 1) {
        ++hole;
      } else if (order.size() > wanted) {
        hole = geometry.start_of(order.back());
        order.pop_back();
      } else {
        return false;
      }
    } while (tables_.occupant(hole));
    return true;
  };
  for (size_t index = 0; index < std::min(wanted, order.size()); ++index) {
    const SegmentId id = order[index];
    for (Pba place = geometry.start_of(id); tables_.segments[id].used > 0 && geometry.segment_of(place) == id;
         ++place) {
      const std::optional<Version> version = tables_.occupant(place);
      if (!version) continue;
      if (!next_hole()) return;
      Block block{};
      Fetch fetch{*version, &block};
      fetch_all(engine_.store, {&fetch, 1});
      engine_.store.write_block(hole, block);
      tables_.apply(
          {.kind = EntryKind::kMove, .word = version->death.value, .lba = version->lba, .operand = hole.value});
    }
  }
}

void Recount::for_each_block(const std::function<void(Version&, bool again)>& visit) {
  const Lba end{engine_.geometry.disk_blocks};
  // Any point's view skips only what has no version either.
  for (Lba lba; (lba = tables_.skip_unmapped(Epoch{1}, lba, end)) < end; ++lba) {
    std::vector<Version> versions = tables_.versions.versions_of(lba);
    const Mapping live = tables_.map.get(lba);
    if (live.place()) versions.push_back({lba, live.place(), live.birth, kLive, live.checksum});
    for (auto version = versions.begin(); version != versions.end(); ++version) {
      const Pba place = version->place;
      visit(*version, std::any_of(versions.begin(), version, [&](const Version& v) { return v.place == place; }));
      if (version->place == place) continue;
      version->death == kLive ? tables_.map.set(lba, {kLostPlace.value, 0, 0, live.birth})
                              : tables_.versions.put(*version);
    }
    tables_.trim();
  }
}

bool Recount::is_data_place(Pba place) const {
  const SegmentId id = engine_.geometry.segment_of(place);
  return engine_.geometry.contains(place) && id != engine_.geometry.first_segment() &&
         tables_.segments[id].state != Segment::State::kTables;
}

bool Recount::owns(const Version& version) {
  return is_data_place(version.place) && tables_.map.owner(version.place) == version.lba;
}

bool Recount::holds(const Version& version) {
  if (!is_data_place(version.place)) return false;
  Block block;
  Fetch fetch{version, &block};
  fetch_all(engine_.store, {&fetch, 1});
  return fetch.outcome == Fetch::Outcome::kGood;
}

}  // namespace logdisk

#include "disk/replica_backlog.h"

#include <algorithm>
#include <map>
#include <optional>
#include <set>
#include <utility>

#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/format/volume_format.h"
#include "engine/volumes.h"

namespace logdisk {
namespace {

// What a head has of one volume.
struct Holding {
  const replica::Line* line = nullptr;
  replica::Stop last{};
  std::set<Epoch> snapshots;
};

std::map<VolumeId, Holding> holdings_of(const replica::Head& head) {
  std::map<VolumeId, Holding> holdings;
  for (const replica::Line& line : head.lines) holdings[line.volume].line = &line;
  for (const replica::Stop& stop : head.stops) {
    Holding& holding = holdings[head.line(stop.line).volume];
    replica::is_snapshot(stop) ? void(holding.snapshots.insert(stop.epoch)) : void(holding.last = stop);
  }
  holdings.erase(kEveryVolume);
  return holdings;
}

}  // namespace

Backlog::Backlog(Engine& engine) : engine_(engine) {
  const Lock lock(engine.mutex());
  for (const VolumeId volume : engine.volumes().all()) tracked_since_[volume] = engine.cuts().last_change(volume);
  engine.cuts().track();
}

News Backlog::find_news(const replica::Head& head) {
  News news;
  std::map<VolumeId, Holding> holdings = holdings_of(head);
  std::map<VolumeId, VolumeNews> chosen;
  for (const VolumeId volume : engine_.volumes().all()) {
    VolumeNews now = describe(volume);
    auto node = holdings.extract(volume);
    Holding holding = node ? std::move(node.mapped()) : Holding();
    for (const Point& point : engine_.points().all(volume)) {
      if (!point.name.empty() && holding.snapshots.erase(point.epoch) == 0) now.snapshots.push_back(point);
    }
    for (const Epoch deleted : holding.snapshots) news.deleted_snapshots.emplace(holding.line->id, deleted);
    if (const VolumeItem& item = *engine_.volumes().find(volume); holding.line == nullptr && item.fork) {
      now.fork.emplace(item.origin_id, item.fork);
      now.relative = relative_of(volume);
      // It gets a pin, so that it stays as the replica has it while the two are compared.
      if (now.relative) chosen.emplace(*now.relative, describe(*now.relative));
    }
    if (holding.line == nullptr || !now.snapshots.empty() || is_behind(*holding.line, holding.last, now))
      chosen.emplace(volume, std::move(now));
  }
  for (auto& [id, volume] : chosen) news.volumes.push_back(std::move(volume));
  for (const auto& [id, holding] : holdings) news.deleted_lines.insert(holding.line->id);
  news.has_unlisted_snapshots =
      std::ranges::any_of(head.stops, [](const replica::Stop& stop) { return stop.listed == 0; });
  return news;
}

VolumeNews Backlog::describe(VolumeId volume) const {
  const VolumeProfile& profile = engine_.volumes().find(volume)->profile;
  return {volume, profile.name, engine_.volumes().size(volume), profile.quota_blocks,
          engine_.cuts().shown_blocks(volume)};
}

// The nearest ancestor that is not deleted or, failing that, the oldest other descendant of the first.
std::optional<VolumeId> Backlog::relative_of(VolumeId clone) const {
  const Volumes& volumes = engine_.volumes();
  const auto root_of = [&](VolumeId id) REQUIRES(engine_lock) {
    while (volumes.first_from(id)->fork) id = volumes.first_from(id)->origin_id;
    return id;
  };
  for (const VolumeItem* at = volumes.find(clone); at->fork;) {
    at = volumes.first_from(at->origin_id);
    if (at->deleted == 0) return at->id;
  }
  const VolumeId root = root_of(clone);
  for (const VolumeItem* at = volumes.first_from(root); at->id < clone; at = volumes.first_from(at->id + 1)) {
    if (at->deleted == 0 && root_of(at->id) == root) return at->id;
  }
  return std::nullopt;
}

bool Backlog::is_behind(const replica::Line& line, const replica::Stop& last, const VolumeNews& now) {
  return line.sending || last.edition != replica::Edition{line.id, line.sent} ||
         last.size.bytes() != now.size.bytes() || last.quota_blocks != now.quota_blocks ||
         !covers({line.volume, line.sent}) || stripes_.any_in(line.volume) ||
         engine_.cuts().changed().any_in(line.volume) ||
         engine_.rollback().target().value_or(kEveryVolume).volume == line.volume;
}

void Backlog::clear(const News& sent) {
  for (const VolumeNews& volume : sent.volumes) tracked_since_[volume.cut.volume] = volume.cut.epoch;
  stripes_.clear();
}

bool Backlog::covers(View since) const {
  const auto found = tracked_since_.find(since.volume);
  return since.epoch && (found == tracked_since_.end() || found->second <= since.epoch);
}

}  // namespace logdisk

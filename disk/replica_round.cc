#include "disk/replica_round.h"

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <utility>
#include <vector>

#include "engine/base/at_exit.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/types.h"
#include "engine/format/point.h"
#include "replica/retention.h"

namespace logdisk {

bool Round::run() {
  const uint64_t churn_before = head_.ledger.churn;
  bool is_whole = true;
  {
    const AtExit release([&] {
      const Lock lock(image_.engine.mutex());
      image_.pins.release();
    });
    cut();
    for (const replica::LineId deleted : news_.deleted_lines) head_.line(deleted).volume = kEveryVolume;
    for (const VolumeNews& volume : news_.volumes) {
      is_whole &= send_volume(volume);
      if (&volume != &news_.volumes.back()) sending_.shipment.publish_if_due();
    }
  }
  {
    Lock lock(image_.engine.mutex());
    drop_pins(lock);
  }
  finish(is_whole, churn_before);
  return is_whole;
}

void Round::cut() {
  Lock lock(image_.engine.mutex());
  drop_pins(lock);
  image_.snapshots.admit_when_settled(lock, kEveryVolume, {});
  news_ = backlog_.find_news(head_);
  std::vector<VolumeId> volumes;
  volumes.reserve(news_.volumes.size());
  for (const VolumeNews& volume : news_.volumes) volumes.push_back(volume.cut.volume);
  const std::vector<View> ended = image_.pins.take(volumes);
  for (size_t i = 0; i < ended.size(); ++i) news_.volumes[i].cut = ended[i];
  backlog_.take_changes();
  time_ = image_.engine.clock().wall();
  head_.ledger.store_bytes = image_.engine.geometry().store_bytes();
  head_.ledger.segment_blocks = image_.engine.geometry().segment_blocks;
}

void Round::drop_pins(Lock& lock) {
  while (image_.pins.step(lock)) continue;
}

// Returns whether the cut was sent exactly.
bool Round::send_volume(const VolumeNews& volume) {
  const replica::Line* found = head_.line_of(volume.cut.volume);
  const std::optional<replica::Edition> origin = found != nullptr ? found->origin : choose_origin(volume);
  if (!origin) return has_all_snapshots_ = false;
  const replica::LineId id = found != nullptr ? found->id : add_line(volume.cut.volume, *origin, volume.name);

  // Versions must rise, so what was interrupted comes first.
  if (const Epoch interrupted = head_.line(id).sending) Pass(sending_, id, {volume.cut.volume, interrupted}).run();
  std::vector<const Point*> late;
  for (const Point& snapshot : volume.snapshots) {
    if (snapshot.epoch < head_.line(id).sent) {
      late.push_back(&snapshot);
    } else {
      send_snapshot(id, volume, snapshot);
    }
  }
  const bool is_sent = Pass(sending_, id, volume.cut).run();
  head_.ledger.churn += excess(std::exchange(head_.line(id).blocks, volume.blocks), volume.blocks) * kBlockBytes;
  stops_.push_back({id, volume.cut.epoch, {id, volume.cut.epoch}, 0, volume.size, volume.quota_blocks, 0, 1});
  for (const Point* snapshot : late) has_all_snapshots_ &= is_exact(volume.cut) && send_snapshot(id, volume, *snapshot);
  return is_sent;
}

// Returns false if it has been deleted meanwhile.
bool Round::send_snapshot(replica::LineId line, const VolumeNews& volume, const Point& snapshot) {
  const View view(volume.cut.volume, snapshot.epoch);
  if (!is_exact(view)) return false;
  const Epoch sent = head_.line(line).sent;
  // A recovery point that was named after later versions had been sent gets a line of its own.
  const replica::LineId holder = snapshot.epoch < sent ? add_line(kEveryVolume, {line, sent}, volume.name) : line;
  if (snapshot.epoch != sent && !Pass(sending_, holder, view).run()) return false;
  replica::Stop& stop = head_.stops.emplace_back(replica::Stop{line,
                                                               snapshot.epoch,
                                                               {holder, snapshot.epoch},
                                                               snapshot.time.time_since_epoch().count(),
                                                               snapshot.disk_size,
                                                               volume.quota_blocks,
                                                               head_.ledger.churn});
  set_text(stop.name, snapshot.name);
  sending_.shipment.publish_if_due();
  return true;
}

// Nothing if the clone must wait for a round in which it can be compared with its relative.
std::optional<replica::Edition> Round::choose_origin(const VolumeNews& clone) {
  if (const replica::Line* origin = clone.fork ? head_.line_of(clone.fork->volume) : nullptr) {
    const replica::Edition fork{origin->id, clone.fork->epoch};
    if (std::ranges::count(head_.stops, fork, &replica::Stop::edition) > 0 && is_exact(*clone.fork)) return fork;
  }
  if (!clone.relative) return replica::Edition{};
  const replica::Line* relative = head_.line_of(*clone.relative);
  if (relative == nullptr || relative->sending || !is_exact({relative->volume, relative->sent})) return std::nullopt;
  return replica::Edition{relative->id, relative->sent};
}

replica::LineId Round::add_line(VolumeId volume, replica::Edition origin, const replica::Name& name) {
  if (head_.ledger.last_line + 1 >= kEveryVolume)
    throw Error(ENOSPC, "the replica has had as many volumes as it can number; give the server a new one");
  // A read looks through every ancestor, so a long chain starts afresh.
  if (head_.ancestry(origin).size() > replica::kMaxAncestors) origin = {};
  return head_.lines
      .emplace_back(replica::Line{.id = ++head_.ledger.last_line, .volume = volume, .origin = origin, .name = name})
      .id;
}

bool Round::is_exact(View view) const {
  const Lock lock(image_.engine.mutex());
  return image_.engine.cuts().exact_view(view).has_value();
}

void Round::finish(bool is_whole, uint64_t churn_before) {
  replica::drop_snapshots(head_, [&](const replica::Stop& snapshot) {
    return news_.deleted_snapshots.contains({snapshot.line, snapshot.epoch});
  });
  for (replica::Stop& stop : head_.stops) stop.listed |= has_all_snapshots_ ? 1 : 0;
  sending_.shipment.upload();
  if (is_whole) {
    replica::add_instant(head_, time_, stops_);
  } else {
    // The next round's versions replace these, with no point to keep them.
    head_.ledger.doubt += head_.ledger.churn - churn_before;
  }
  replica::thin_out(head_, image_.engine.clock().wall(), keep_);
  sending_.shipment.publish();
  backlog_.clear(news_);
}

}  // namespace logdisk

#include "engine/cuts.h"

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "engine/base/error.h"
#include "engine/core.h"
#include "engine/format/point.h"
#include "engine/lookup.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"

namespace logdisk {
namespace {

// The view itself, then each origin as of its fork.
std::vector<View> layers_of(const Tables& tables, View view) {
  std::vector<View> layers{{view.volume, tables.epoch_of(view)}};
  for (const Timeline* at = &tables.timelines.at(view.volume); at->origin != nullptr; at = at->origin)
    layers.emplace_back(at->origin_id, at->fork);
  return layers;
}

}  // namespace

void Cuts::track() { core_.tables.changed_stripes.emplace(); }
StripeSet& Cuts::changed() { return *core_.tables.changed_stripes; }
ReplicaMarks Cuts::marks() const { return core_.tables.totals.marks; }

Epoch Cuts::last_change(VolumeId volume) const {
  const Timeline& timeline = require_volume(core_, volume);
  return core_.tables.is_restoring(volume) ? timeline.epoch : timeline.settled_epoch();
}

uint64_t Cuts::shown_blocks(VolumeId volume) const {
  const Timeline& timeline = require_volume(core_, volume);
  return timeline.live_blocks + timeline.shared_blocks;
}

void Cuts::set_marks(ReplicaMarks marks) {
  Entry entry{.kind = EntryKind::kMarks, .word = marks.location, .lba = {marks.sent}, .operand = marks.newest};
  core_.commit({&entry, 1});
}

std::vector<View> Cuts::add(std::span<const VolumeId> volumes) {
  std::vector<Entry> entries;
  std::vector<View> ended;
  const bool with_pins = !points_.obstacle(kEveryVolume);
  for (const VolumeId volume : volumes) {
    if (ended.emplace_back(volume, require_volume(core_, volume).epoch).epoch + 1 == kLive)
      throw Error(ENOSPC, "the image has had as many points as it can number; copy the disk to a new image");
    const uint64_t time = with_pins ? points_.next_time(volume).time_since_epoch().count() : 0;
    entries.push_back({.kind = EntryKind::kCut, .word = with_pins ? 1U : 0U, .lba = lba_in(volume), .operand = time});
  }
  if (!entries.empty()) core_.commit(entries);
  return ended;
}

std::optional<View> Cuts::exact_view(View ended) const {
  if (points_.find(ended) != nullptr) return ended;
  const Timeline* timeline = core_.tables.timelines.find(ended.volume);
  const bool is_unchanged = timeline != nullptr && timeline->deleted == 0 && last_change(ended.volume) <= ended.epoch;
  return is_unchanged ? std::optional<View>(ended.volume) : std::nullopt;
}

Lba Cuts::end_of(View view) const {
  require_view(core_, view);
  return {core_.tables.timelines.size_of(core_.tables.timelines.at(view.volume)).blocks};
}

// Two views can differ only where a layer that they do not share has a block of its own.
Lba Cuts::skip_shared(View one, View other, Lba from, Lba end) {
  Tables& tables = core_.tables;
  std::array layers{layers_of(tables, one), layers_of(tables, other)};
  if (layers[0].back().volume != layers[1].back().volume)
    return tables.skip_unmapped(one, from, tables.skip_unmapped(other, from, end));
  // Beyond its end, the smaller one shows nothing of what they share.
  if (const Lba smaller = std::min(end_of(one), end_of(other)); smaller < end)
    end = tables.skip_unmapped(end_of(one) > smaller ? one : other, std::max(from, smaller), end);
  while (!layers[0].empty() && !layers[1].empty() && layers[0].back() == layers[1].back()) {
    for (std::vector<View>& each : layers) each.pop_back();
  }
  for (const std::vector<View>& each : layers) {
    for (const View layer : each)
      end = tables.views.skip_to_own(tables.timelines.at(layer.volume), layer.epoch, from, end);
  }
  return end;
}

std::optional<Lba> Cuts::next_stripe(Lock& lock, View view, std::optional<View> reference, Lba from) {
  std::optional<Lba> found;
  core_.tables.pages.load(lock, [&]() REQUIRES(engine_lock) {
    const Lba end = std::max(end_of(view), end_of(reference.value_or(view)));
    const Lba next = from >= end ? end
                     : reference ? skip_shared(view, *reference, from, end)
                                 : core_.tables.skip_unmapped(view, from, end);
    found = next < end ? std::optional(stripe_of(next)) : std::nullopt;
  });
  return found;
}

void Cuts::look(Lock& lock, View view, std::optional<View> reference, Lba stripe, Stripe& found) {
  Tables& tables = core_.tables;
  tables.pages.load(lock, [&]() REQUIRES(engine_lock) {
    found = {};
    const Lba end = std::min(end_of(view), stripe + kStripeBlocks);
    const Timeline& timeline = tables.timelines.at(view.volume);
    for (Lba block = stripe; block < end; ++block) {
      const Version own = tables.views.own(timeline, tables.epoch_of(view), block);
      found[block - stripe] = {
          own.place == kOriginPlace ? tables.views.below_quickly(timeline, block).place : own.place,
          own.place ? own.birth : Epoch{}};
    }
    const Lba reference_end = reference ? std::min(end_of(*reference), stripe + kStripeBlocks) : stripe;
    for (Lba block = stripe; block < reference_end; ++block)
      found[block - stripe].reference_place = tables.resolve(*reference, block).place();
  });
  core_.yield(lock);
}

}  // namespace logdisk

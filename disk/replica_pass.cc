#include "disk/replica_pass.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/sizes.h"
#include "engine/base/stripe_set.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/store/bridging.h"
#include "replica/index.h"
#include "replica/pack_writer.h"

namespace logdisk {
namespace {

constexpr size_t kStripesPerWindow = 4096;
// Reading across short gaps saves requests, and longer ones would take the store's time from clients.
constexpr Bridging kBridgeShortGaps{8};
constexpr Lba kEndOfVolume{kMostDiskBlocks};

}  // namespace

Pass::Pass(const Sending& sending, replica::LineId line_id, View goal)
    : sending_(sending),
      engine_(sending.engine),
      line_(line_id),
      goal_(goal),
      since_(line().sent),
      is_tracked_(sending.backlog.covers({goal.volume, since_})) {
  if (const replica::Edition origin = line().origin; since_) {
    reference_.emplace(goal.volume, since_);
  } else if (origin.line) {
    reference_.emplace(sending.publisher.head.line(origin.line).volume, origin.version);
  }
}

bool Pass::run() {
  line().sending = goal_.epoch;
  while (std::optional<Window> window = take_window()) {
    send(*window);
    if (window->next) {
      line().cursor = *window->next;
    } else {
      line().sent = std::exchange(line().sending, {});
      line().cursor = {};
    }
    const uint64_t bytes = window->with_data.size() * kBlockBytes;
    window.reset();
    if (line().sending) sending_.shipment.publish_if_due();
    sending_.pause(bytes);
    if (line().sending) continue;
    // A view that is exact now has been so all along.
    const Lock lock(engine_.mutex());
    return engine_.cuts().exact_view(goal_).has_value();
  }
  return false;
}

// Nothing once the volume is deleted.
std::optional<Pass::Views> Pass::choose_views() const {
  const Lock lock(engine_.mutex());
  if (engine_.volumes().find(goal_.volume) == nullptr) return std::nullopt;
  // No point that is yet to be sent may lie between the goal and the view.
  const std::vector<Point>& points = engine_.points().all(goal_.volume);
  const auto point = std::ranges::lower_bound(points, goal_.epoch, {}, &Point::epoch);
  return Views{{goal_.volume, point != points.end() ? point->epoch : kLive},
               reference_ ? engine_.cuts().exact_view(*reference_) : std::nullopt};
}

// A window counts only if its views were the right ones from start to end.
std::optional<Pass::Window> Pass::take_window() {
  const replica::Limits& limits = sending_.publisher.limits();
  while (const std::optional<Views> views = choose_views()) {
    try {
      Window window{.next = next_stripe(*views, line().cursor)};
      for (size_t stripes = 0;
           window.next && stripes < kStripesPerWindow && window.with_data.size() < limits.window_blocks &&
           window.pieces.size() < limits.held_pieces;
           ++stripes) {
        add_stripe(*views, *window.next, window);
        window.next = next_stripe(*views, *window.next + kStripeBlocks);
      }
      read(views->read, window);
      if (choose_views() == views) return window;
    } catch (const Error& error) {
      if (error.code() != EIO || choose_views() == views) throw;
    }
  }
  return std::nullopt;
}

std::optional<Lba> Pass::next_stripe(const Views& views, Lba from) {
  Lba next = kEndOfVolume;
  if (is_tracked_) {
    const Lba start = lba_in(goal_.volume);
    next = {sending_.backlog.stripes().next(start + from.value, start + kMostDiskBlocks) - start};
  } else {
    {
      Lock lock(engine_.mutex());
      next = engine_.cuts().next_stripe(lock, views.read, views.reference, from).value_or(next);
    }
    // What was trimmed has left no trace in the image.
    if (!views.reference) next = earlier().next_stripe(from, next);
  }
  return next < kEndOfVolume ? std::optional(next) : std::nullopt;
}

void Pass::add_stripe(const Views& views, Lba stripe, Window& window) {
  Cuts::Stripe seen;
  {
    Lock lock(engine_.mutex());
    engine_.cuts().look(lock, views.read, views.reference, stripe, seen);
  }
  std::optional<replica::EditionReader::Stripe> before;
  for (size_t i = 0; i < kStripeBlocks; ++i) {
    const auto [place, birth, reference_place] = seen[i];
    if (birth > goal_.epoch || (birth && birth <= since_)) continue;
    if (views.reference && place == reference_place && place != kLostPlace) continue;
    replica::Piece piece{lba_in(line_, stripe + i), goal_.epoch};
    if (place == kLostPlace) {
      piece.content = replica::Content::kLost;
    } else if (place && (place != kOriginPlace || !is_hole_in_base(stripe + i))) {
      piece.content = replica::Content::kData;
      window.with_data.emplace_back(place, window.pieces.size());
    } else if (!is_tracked_ && !views.reference) {
      // For a few stripes, saying that their holes are zero is cheaper than asking. For the whole disk it is not.
      if (!before) before = earlier().look(stripe);
      if ((*before)[i].content == replica::Content::kZero) continue;
    }
    window.pieces.push_back(piece);
  }
}

bool Pass::is_hole_in_base(Lba block) {
  if (base_data_ == stripe_of(block)) return false;
  if (block < base_hole_.first || block >= base_hole_.second) {
    Lock lock(engine_.mutex());
    const std::shared_ptr<Base> base = engine_.base();
    const Lba end{engine_.base_item().size.blocks};
    lock.unlock();
    base_hole_ = {block, base ? base->skip_holes(block, std::min(end, block + kGiB / kBlockBytes)) : block};
  }
  if (block >= base_hole_.second) base_data_ = stripe_of(block);
  return block < base_hole_.second;
}

// In the store's order, which for random writes is nearly sequential.
void Pass::read(View view, Window& window) {
  constexpr size_t kBlocksAtOnce = kAtomicBytes / kBlockBytes;
  window.contents.resize(window.pieces.size());
  if (window.with_data.empty()) return;
  std::ranges::sort(window.with_data);
  window.memory = make_passing_blocks(window.with_data.size());
  for (size_t first = 0; first < window.with_data.size(); first += kBlocksAtOnce) {
    const std::span blocks(&window.memory[first], std::min(kBlocksAtOnce, window.with_data.size() - first));
    std::vector<Lba> lbas;
    std::vector<replica::Piece*> pieces;
    for (size_t i = 0; i < blocks.size(); ++i) {
      const size_t index = window.with_data[first + i].second;
      lbas.push_back(block_of(pieces.emplace_back(&window.pieces[index])->first));
      window.contents[index] = &blocks[i];
    }
    try {
      engine_.read_listed(view, lbas, blocks, Caching::kPass, kBridgeShortGaps);
    } catch (const Error& error) {
      if (error.code() != EIO || !sending_.gives_up_on_damage) throw;
      read_singly(view, lbas, blocks, pieces);
    }
  }
}

void Pass::read_singly(View view, std::span<const Lba> lbas, std::span<Block> blocks,
                       std::span<replica::Piece*> pieces) {
  for (size_t i = 0; i < lbas.size(); ++i) {
    try {
      engine_.read_blocks(view, lbas[i], blocks.subspan(i, 1), Caching::kPass);
    } catch (const Error& error) {
      if (error.code() != EIO) throw;
      engine_.require_readable(view);
      pieces[i]->content = replica::Content::kLost;
    }
  }
}

// In the disk's order, so that a unit has neighbours.
void Pass::send(Window& window) {
  std::vector<replica::Piece*> with_data;
  std::vector<const Block*> contents;
  uint64_t lost = 0;
  for (size_t i = 0; i < window.pieces.size(); ++i) {
    replica::Piece& piece = window.pieces[i];
    lost += piece.content == replica::Content::kLost ? 1 : 0;
    if (piece.content != replica::Content::kData) continue;
    if (is_zero_block(window.contents[i]->data())) {
      piece.content = replica::Content::kZero;
    } else {
      with_data.push_back(&piece);
      contents.push_back(window.contents[i]);
    }
  }
  sending_.shipment.packs.add_blocks(with_data, [&](size_t i) { return contents[i]->data(); });
  sending_.shipment.add(window.pieces);
  sending_.publisher.head.ledger.lost_blocks += lost;
  if (lost == 0) return;
  log(LogLevel::kError,
      fmt::format("{} damaged block(s) go to the replica as lost; rewrite what `logdisk check` lists", lost));
}

// What the line showed before this pass.
const replica::EditionReader& Pass::earlier() {
  if (earlier_) return *earlier_;
  const replica::Head& head = sending_.publisher.head;
  const replica::Edition edition = since_ ? replica::Edition{line_, since_} : line().origin;
  if (std::ranges::any_of(head.ancestry(edition),
                          [&](replica::Edition each) { return sending_.shipment.holds(each.line); }))
    sending_.shipment.upload();
  return earlier_.emplace(sending_.publisher.archive(), head, edition, replica::IndexReader::Pace::kScan);
}

}  // namespace logdisk

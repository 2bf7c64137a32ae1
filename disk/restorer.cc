#include "disk/restorer.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "disk/base_finder.h"
#include "disk/replica_reports.h"
#include "disk/unfinished_store.h"
#include "disk/volume_names.h"
#include "disk/volume_request.h"
#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/padded_text.h"
#include "engine/base/progress.h"
#include "engine/base/sizes.h"
#include "engine/base/stripe_set.h"
#include "engine/base/types.h"
#include "engine/base/units.h"
#include "engine/figures.h"
#include "engine/format/format.h"
#include "engine/store/annex.h"
#include "engine/store/store.h"
#include "recovery/create.h"
#include "recovery/roll_forward.h"
#include "replica/edition_reader.h"
#include "replica/fetch.h"
#include "replica/head.h"
#include "replica/index.h"
#include "replica/names.h"

namespace logdisk {
namespace {

// Scattered blocks lie in many packs, and each window costs a request to each of those.
constexpr uint64_t kRestoreWindowBlocks = 128 * kMiB / kBlockBytes;

bool is_same(const replica::Piece& one, const replica::Piece& other) {
  return one.content == other.content &&
         (one.content != replica::Content::kData || (one.unit == other.unit && one.slot == other.slot));
}

}  // namespace

Restorer::Restorer(const replica::Source& source, Clock& clock, const RestoreRequest& request,
                   const std::string& holder)
    : request_(request),
      holder_(holder),
      archive_(source, clock),
      held_(archive_, holder),
      choice_(replica::choose_point(held_.head(), request.at, clock.wall())),
      geometry_(plan()) {
  require_feasible();
}

Geometry Restorer::plan() const {
  const replica::Ledger& ledger = held_.head().ledger;
  const DiskSize size = choice_.volumes.front().stop.size;
  const uint64_t segments = ledger.store_bytes / kBlockBytes / std::max(ledger.segment_blocks, 1U);
  Geometry original{0, ledger.segment_blocks, static_cast<uint32_t>(std::min(segments, kMaxSegments))};
  original.set_disk_size(size);
  const bool is_kept = choice_.is_whole_image && !request_.store_bytes && original.valid();
  return is_kept ? original : plan_geometry({size.bytes(), request_.store_bytes, {}, true});
}

void Restorer::require_feasible() {
  if (request_.lazy) held_.require_placed();
  if (!request_.store_bytes && (!request_.lazy || held_.head().ledger.lost_blocks == 0)) return;
  const replica::Stop& main = choice_.volumes.front().stop;
  uint64_t with_data = 0;
  find_differences(
      {RestoreStep::Kind::kCopy, {"", main.size}, {}, main.edition}, [&](const Differences& blocks, Lba /*next*/) {
        for (const auto& [block, piece] : blocks) {
          if (request_.lazy && piece.content == replica::Content::kLost) {
            throw Error(EIO,
                        "the block at offset {} was damaged before it reached the replica, so the disk could never all "
                        "arrive; restore without --lazy, which names such ranges, or an earlier point",
                        byte_offset(block));
          }
          with_data += piece.content == replica::Content::kData ? 1 : 0;
        }
      });
  if (!request_.store_bytes || with_data <= geometry_.expected_capacity_blocks()) return;
  throw Error(ENOSPC, "the disk has {} of data, but a store of {} holds only {}; give a larger --store-size",
              format_size(with_data * kBlockBytes), format_size(geometry_.store_bytes()),
              format_size(geometry_.expected_capacity_blocks() * kBlockBytes));
}

Restored Restorer::run(Store& store, Annex& annex, const Progress& progress) {
  const uint64_t image_id = random_number();
  UnfinishedStore unfinished(store);
  format_store(unfinished, geometry_, image_id, request_.lazy ? as_base(annex.store_id()) : BaseItem{});
  annex.remove_memory(0);
  // Writing whole blocks never reads the base, so the image need not find it.
  Annex nothing_kept;
  OpenImage image(unfinished, nothing_kept, archive_.link.clock(), begin_recovery(unfinished, annex.image_name()),
                  {.cache_bytes = 64 * kMiB, .has_clients = false}, random_number());
  image.activate();
  take_steps(image, progress);
  image.prune_all();
  set_quotas(image);

  Lock lock(image.engine.mutex());
  const Space space = image.engine.space();
  const uint64_t store_bytes = image.engine.geometry().store_bytes();
  lock.unlock();
  // The main disk fitted in the original store, but perhaps not beside volumes that now share less with it.
  if (request_.lazy && !request_.store_bytes && space.used_blocks > 0 && space.spare_blocks() < geometry_.disk_blocks)
    image.grow({.store_bytes = store_bytes + space.used_blocks * kBlockBytes / 4 * 5});
  lock.lock();
  image.engine.flush_now(lock);
  Restored restored{choice_.name, choice_.time, image.engine.geometry().sizes(), choice_.volumes.size() - 1};
  lock.unlock();
  image.checkpointer.run_if_changed();
  image.lineage.close();
  for (const auto& [volume, blocks] : lost_) {
    if (!blocks.empty()) restored.lost[volume] = blocks.byte_ranges();
  }
  progress(1, 1);
  if (request_.lazy) remember_restore(annex, image_id, archive_.link.source(), lasting_hold_);
  unfinished.finish();
  // Only an image can remove this hold, so it comes last. After a crash, the image puts it when it is first read.
  if (request_.lazy) put_lasting_hold(unfinished);
  return restored;
}

void Restorer::put_lasting_hold(UnfinishedStore& store) try {
  replica::put_lasting_hold(archive_, lasting_hold_, held_.head(), holder_);
} catch (const Error& error) {
  store.undo_finishing();
  // The request may have taken effect although it failed.
  if (!succeeds([&] { replica::remove_lasting_hold(archive_.link, lasting_hold_); })) {
    throw Error(error.code(), "{}, and remove '{}' if it is there", error.what(),
                archive_.link.describe(replica::object_name(replica::kHolds, lasting_hold_)));
  }
  throw;
}

BaseItem Restorer::as_base(uint64_t store_id) const {
  const replica::Stop& stop = choice_.volumes.front().stop;
  BaseItem base{.size = stop.size,
                .samples = held_.head().digest(),
                .restored = {archive_.sealer()->preamble().replica_id, held_.head().ledger.number,
                             lasting_hold_ ^ store_id, stop.edition.line.value, stop.edition.version}};
  set_text(base.source, archive_.link.source().location);
  return base;
}

void Restorer::take_steps(OpenImage& image, const Progress& progress) {
  const std::vector<RestoreStep> steps = plan_restore(held_.head(), choice_, request_.lazy);
  uint64_t total = 0;
  for (const RestoreStep& step : steps) total += step.kind == RestoreStep::Kind::kCopy ? step.volume.size.blocks : 0;
  uint64_t done = 0;
  for (const RestoreStep& step : steps) {
    if (step.kind == RestoreStep::Kind::kCreate) {
      create(image, step);
    } else if (step.kind == RestoreStep::Kind::kRemove) {
      lost_.erase(step.volume.name);
      Lock lock(image.engine.mutex());
      image.volumes.remove(lock, step.volume.name);
    } else {
      find_differences(step, [&](const Differences& blocks, Lba next) {
        write(image, step.volume.name, blocks);
        progress(done + next.value, total);
      });
      done += step.volume.size.blocks;
    }
  }
}

void Restorer::create(OpenImage& image, const RestoreStep& step) {
  const VolumeRequest sized{step.volume.name, {.disk_bytes = step.volume.size.bytes(), .exact = true}};
  VolumeId id;
  with_room(image, [&] {
    Lock lock(image.engine.mutex());
    if (!id)
      id = image.volumes.create(lock, step.source ? VolumeRequest{.name = sized.name, .source = step.source} : sized);
    if (image.engine.volumes().size(id).bytes() < step.volume.size.bytes()) image.volumes.change(lock, sized);
  });
  if (step.source) lost_[step.volume.name] = lost_[*step.source];
}

// These come last, since a volume may share less than it did.
void Restorer::set_quotas(OpenImage& image) const {
  Lock lock(image.engine.mutex());
  for (const auto& [name, stop] : choice_.volumes) {
    if (name.empty() || stop.quota_blocks == 0) continue;
    const VolumeId id = image.volumes.change(lock, {.name = name, .quota_bytes = stop.quota_blocks * kBlockBytes});
    if (image.engine.volumes().find(id)->own_blocks <= stop.quota_blocks) continue;
    log(LogLevel::kWarning,
        fmt::format("the volume '{}' is over its quota; raise that with `logdisk resize --volume --quota`", name));
  }
}

void Restorer::find_differences(const RestoreStep& step, const std::function<void(const Differences&, Lba)>& take) {
  const replica::EditionReader wanted(archive_, held_.head(), step.wanted, replica::IndexReader::Pace::kScan);
  const replica::EditionReader shown(archive_, held_.head(), step.volume.shown, replica::IndexReader::Pace::kScan);
  const Lba end{step.volume.size.blocks};
  const Lba whole{step.volume.shown_bytes / kBlockBytes};
  const auto next_stripe = [&](Lba from) {
    return wanted.next_difference(shown, from, wanted.next_stripe(std::max(from, stripe_of(whole)), end));
  };
  Differences blocks;
  for (Lba stripe = next_stripe({}); stripe < end;) {
    const replica::EditionReader::Stripe pieces = wanted.look(stripe);
    const replica::EditionReader::Stripe before = shown.look(stripe);
    for (Lba block = stripe; block < std::min(end, stripe + kStripeBlocks); ++block) {
      // A block that is shown in part is always written.
      const bool is_right = block < whole
                                ? is_same(pieces[block - stripe], before[block - stripe])
                                : byte_offset(block) >= step.volume.shown_bytes && is_same(pieces[block - stripe], {});
      if (!is_right) blocks.emplace_back(block, pieces[block - stripe]);
    }
    stripe = next_stripe(stripe + kStripeBlocks);
    if (blocks.size() < kRestoreWindowBlocks && stripe < end) continue;
    take(std::exchange(blocks, {}), stripe);
    held_.renew();
  }
}

void Restorer::write(OpenImage& image, const std::string& volume, const Differences& blocks) {
  if (blocks.empty()) return;
  const Blocks memory = make_passing_blocks(blocks.size());
  std::vector<replica::Wanted> wanted;
  for (size_t i = 0; i < blocks.size(); ++i) {
    if (blocks[i].second.content == replica::Content::kData) wanted.push_back({blocks[i].second, memory[i].data()});
  }
  replica::fetch_blocks(archive_, std::move(wanted));
  Lock lock(image.engine.mutex());
  const VolumeId id = volume_named(image.engine.volumes(), volume);
  lock.unlock();
  RangeSet& lost = lost_[volume];
  for (size_t first = 0, count = 1; first < blocks.size(); first += std::exchange(count, 1)) {
    const Lba start = blocks[first].first;
    const replica::Content content = blocks[first].second.content;
    while (first + count < blocks.size() && blocks[first + count].first == start + count &&
           blocks[first + count].second.content == content) {
      ++count;
    }
    content == replica::Content::kLost ? lost.add(start, start + count) : lost.remove(start, start + count);
    with_room(image, [&] {
      content == replica::Content::kData
          ? image.engine.write(byte_offset(start), std::as_bytes(std::span(&memory[first], count)), id)
          : image.engine.zero(byte_offset(start), count * kBlockBytes, id);
    });
  }
}

// The volumes may have shared more in the original store.
void Restorer::with_room(OpenImage& image, const std::function<void()>& change) const {
  for (;;) {
    try {
      return change();
    } catch (const Error& error) {
      Lock lock(image.engine.mutex());
      if (error.code() != ENOSPC || image.engine.space().host_full) throw;
      const uint64_t bytes = image.engine.geometry().store_bytes();
      if (request_.store_bytes)
        throw Error(ENOSPC, "the volumes do not fit in a store of {}; give a larger --store-size", format_size(bytes));
      lock.unlock();
      image.grow({.store_bytes = bytes + bytes / 4});
    }
  }
}

}  // namespace logdisk

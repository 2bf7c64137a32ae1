#include "disk/restorer.h"

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "disk/replica_reports.h"
#include "disk/replica_settings.h"
#include "disk/settings.h"
#include "disk/volume_request.h"
#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/progress.h"
#include "engine/base/sizes.h"
#include "engine/base/stripe_set.h"
#include "engine/base/types.h"
#include "engine/base/units.h"
#include "engine/format/format.h"
#include "engine/store/annex.h"
#include "engine/store/store.h"
#include "recovery/create.h"
#include "recovery/header.h"
#include "recovery/roll_forward.h"
#include "replica/fetch.h"
#include "replica/head.h"
#include "replica/index.h"

namespace logdisk {
namespace {

// Scattered blocks lie in many packs, and each window costs a request to each of those.
constexpr uint64_t kRestoreWindowBlocks = 128 * kMiB / kBlockBytes;

bool is_same(const replica::Piece& one, const replica::Piece& other) {
  return one.content == other.content &&
         (one.content != replica::Content::kData || (one.unit == other.unit && one.slot == other.slot));
}

void write_superblocks(Store& store, Block& superblock) {
  for (const Pba place : kSuperblockPlaces) store.write_block(place, superblock);
  store.sync();
}

}  // namespace

Restorer::Restorer(const replica::Source& source, Clock& clock, const RestoreRequest& request,
                   const std::string& holder)
    : request_(request),
      archive_(source, clock),
      held_(archive_, holder),
      choice_(replica::choose_point(held_.head(), request.at, clock.wall())),
      geometry_(plan()) {}

Geometry Restorer::plan() const {
  const replica::Ledger& ledger = held_.head().ledger;
  const DiskSize size = choice_.volumes.front().stop.size;
  const uint64_t segments = ledger.store_bytes / kBlockBytes / std::max(ledger.segment_blocks, 1U);
  Geometry original{0, ledger.segment_blocks, static_cast<uint32_t>(std::min(segments, kMaxSegments))};
  original.set_disk_size(size);
  const bool is_kept = choice_.is_whole_image && !request_.store_bytes && original.valid();
  return is_kept ? original : plan_geometry({size.bytes(), request_.store_bytes, {}, true});
}

Restored Restorer::run(Store& store, Annex& annex, const Progress& progress) {
  progress_ = progress;
  const uint64_t image_id = random_number();
  format_store(store, geometry_, image_id, request_.lazy ? hold_as_base() : BaseItem{});
  Header header = begin_recovery(store, annex.image_name());
  annex.remove_memory(0);

  Settings settings{.cache_bytes = 64 * kMiB, .has_clients = false};
  // Writing whole blocks never reads the base, so the image need not find it.
  Annex nothing_kept;
  OpenImage image(store, nothing_kept, archive_.link.clock(), header, settings, random_number());
  image.activate();
  // Only now, since activating mends them.
  Block none{};
  write_superblocks(store, none);
  restore_volumes(image);
  Lock lock(image.engine.mutex());
  image.engine.flush_now(lock);
  Restored restored{choice_.name, choice_.time, image.engine.geometry().sizes(), targets_.size() - 1};
  lock.unlock();
  image.checkpointer.run_if_changed();
  image.lineage.close();
  for (size_t i = 0; i < targets_.size(); ++i) {
    if (!targets_[i].lost.empty()) restored.lost[choice_.volumes[i].name] = targets_[i].lost.byte_ranges();
  }
  if (request_.lazy) annex.remember(Annex::Memo::kBase, image_id, ReplicaSettings{archive_.link.source()}.record());
  write_superblocks(store, header.superblock);
  if (request_.lazy) held_.keep();
  return restored;
}

BaseItem Restorer::hold_as_base() {
  const replica::Stop& stop = choice_.volumes.front().stop;
  BaseItem base{.size = stop.size,
                .restored = {archive_.sealer()->preamble().replica_id, held_.head().ledger.number, held_.make_lasting(),
                             stop.edition.line.value, stop.edition.version}};
  set_text(base.source, archive_.link.source().location);
  return base;
}

void Restorer::restore_volumes(OpenImage& image) {
  for (const replica::ChosenVolume& volume : choice_.volumes) total_blocks_ += volume.stop.size.blocks;
  targets_.reserve(choice_.volumes.size());
  for (const replica::ChosenVolume& volume : choice_.volumes) {
    const Target* source = nearest_to(volume.stop);
    Target& target =
        targets_.emplace_back(Target{kMainDisk, volume.stop, source != nullptr ? source->lost : RangeSet()});
    if (!volume.name.empty()) target.id = add_volume(image, volume, source);
    if (!volume.name.empty() || !request_.lazy)
      copy(image, target, source != nullptr ? source->stop.edition : replica::Edition{});
    done_blocks_ += volume.stop.size.blocks;
  }
  // A volume that shares less than it did may be over its quota.
  for (size_t i = 1; i < targets_.size(); ++i) {
    Lock lock(image.engine.mutex());
    if (const uint64_t quota = targets_[i].stop.quota_blocks; quota != 0)
      image.volumes.change(lock, {.name = choice_.volumes[i].name, .quota_bytes = quota * kBlockBytes});
  }
}

// It is empty, or a clone of `source` if there is one.
VolumeId Restorer::add_volume(OpenImage& image, const replica::ChosenVolume& volume, const Target* source) const {
  const VolumeRequest sized{volume.name, {.disk_bytes = volume.stop.size.bytes(), .exact = true}};
  VolumeRequest request = sized;
  if (source != nullptr) request = {.name = volume.name, .source = choice_.volumes[source - targets_.data()].name};
  VolumeId id;
  with_room(image, [&] {
    Lock lock(image.engine.mutex());
    if (!id) id = image.volumes.create(lock, request);
    if (image.engine.volumes().size(id).bytes() < volume.stop.size.bytes()) image.volumes.change(lock, sized);
  });
  return id;
}

// The restored volume that has the most ancestors in common with the stop's, and can be cloned for it. Null for none.
const Restorer::Target* Restorer::nearest_to(const replica::Stop& stop) const {
  const std::vector<replica::Edition> ours = held_.head().ancestry(stop.edition);
  const Target* nearest = nullptr;
  ptrdiff_t most = 0;
  for (const Target& target : targets_) {
    const std::vector<replica::Edition> theirs = held_.head().ancestry(target.stop.edition);
    const auto same_line = [](replica::Edition one, replica::Edition other) { return one.line == other.line; };
    const ptrdiff_t shared =
        std::mismatch(ours.rbegin(), ours.rend(), theirs.rbegin(), theirs.rend(), same_line).first - ours.rbegin();
    if (shared <= most || target.stop.size.bytes() > stop.size.bytes()) continue;
    most = shared;
    nearest = &target;
  }
  return nearest;
}

// Writes the blocks in which the target's edition differs from the one that it shows at present.
void Restorer::copy(OpenImage& image, Target& target, replica::Edition present) {
  const replica::EditionReader wanted(archive_, held_.head(), target.stop.edition, replica::IndexReader::Pace::kScan);
  const replica::EditionReader shown(archive_, held_.head(), present, replica::IndexReader::Pace::kScan);
  const Lba end{target.stop.size.blocks};
  std::vector<std::pair<Lba, replica::Piece>> blocks;
  for (Lba stripe = wanted.next_difference(shown, {}, end); stripe < end;) {
    const replica::EditionReader::Stripe pieces = wanted.look(stripe);
    const replica::EditionReader::Stripe before = shown.look(stripe);
    for (Lba block = stripe; block < std::min(end, stripe + kStripeBlocks); ++block) {
      if (!is_same(pieces[block - stripe], before[block - stripe])) blocks.emplace_back(block, pieces[block - stripe]);
    }
    stripe = wanted.next_difference(shown, stripe + kStripeBlocks, end);
    if (blocks.size() < kRestoreWindowBlocks && stripe < end) continue;
    write(image, target, std::exchange(blocks, {}));
    held_.renew();
    progress_(done_blocks_ + stripe.value, total_blocks_);
  }
}

void Restorer::write(OpenImage& image, Target& target, std::span<const std::pair<Lba, replica::Piece>> blocks) {
  if (blocks.empty()) return;
  const Blocks memory = make_blocks(blocks.size());
  std::vector<replica::Wanted> wanted;
  for (size_t i = 0; i < blocks.size(); ++i) {
    if (blocks[i].second.content == replica::Content::kData) wanted.push_back({blocks[i].second, memory[i].data()});
  }
  replica::fetch_blocks(archive_, std::move(wanted));
  for (size_t first = 0, count = 1; first < blocks.size(); first += std::exchange(count, 1)) {
    const Lba start = blocks[first].first;
    const replica::Content content = blocks[first].second.content;
    while (first + count < blocks.size() && blocks[first + count].first == start + count &&
           blocks[first + count].second.content == content) {
      ++count;
    }
    if (content == replica::Content::kLost) {
      target.lost.add(start, start + count);
    } else if (!target.lost.empty()) {
      target.lost.remove(start, start + count);
    }
    with_room(image, [&] {
      content == replica::Content::kData
          ? image.engine.write(byte_offset(start), std::as_bytes(std::span(&memory[first], count)), target.id)
          : image.engine.zero(byte_offset(start), count * kBlockBytes, target.id);
    });
  }
}

// The store may have been grown since the point, or its volumes may have shared more.
void Restorer::with_room(OpenImage& image, const std::function<void()>& change) const {
  for (;;) {
    try {
      return change();
    } catch (const Error& error) {
      Lock lock(image.engine.mutex());
      if (error.code() != ENOSPC || image.engine.space().host_full) throw;
      const uint64_t bytes = image.engine.geometry().store_bytes();
      if (request_.store_bytes)
        throw Error(ENOSPC, "the point does not fit in a store of {}; give a larger --store-size, or none",
                    format_size(bytes));
      lock.unlock();
      image.grow({.store_bytes = bytes + bytes / 4});
    }
  }
}

}  // namespace logdisk

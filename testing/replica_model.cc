#include "testing/replica_model.h"

#include <fmt/core.h>

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <span>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include "disk/restorer.h"
#include "disk/settings.h"
#include "engine/base/at_exit.h"
#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/progress.h"
#include "engine/base/timestamps.h"
#include "engine/base/types.h"
#include "engine/tables/block_map.h"
#include "recovery/check.h"
#include "recovery/roll_forward.h"
#include "replica/choice.h"
#include "replica/edition_reader.h"
#include "replica/index.h"
#include "replica/names.h"
#include "replica/verify.h"
#include "testing/seams.h"
#include "testing/workload.h"

namespace logdisk {
namespace {

Sectors read_stop(replica::Archive& archive, const replica::Head& head, const replica::Stop& stop) {
  const replica::EditionReader reader(archive, head, stop.edition, replica::IndexReader::Pace::kLookUp);
  const uint64_t islands = stop.size.blocks / kMappingsPerPage;
  if (stop.size.bytes() != size_for_islands(islands).bytes())
    throw std::logic_error("the replica has lost an exact size");
  Sectors all;
  for (uint64_t island = 0; island < islands; ++island) {
    const Sectors part = read_sectors(kIslandSectors, [&](std::span<std::byte> buffer) {
      const Blocks blocks = make_blocks(kIslandBlocks);
      reader.read({offset_of_sector(island * kIslandSectors) / kBlockBytes}, {blocks.get(), kIslandBlocks});
      std::memcpy(buffer.data(), blocks.get(), buffer.size());
    });
    all.insert(all.end(), part.begin(), part.end());
  }
  return all;
}

std::string difference(const std::map<std::string, VolumeState>& found,
                       const std::map<std::string, VolumeState>& expected) {
  for (const auto& [name, volume] : expected) {
    if (!found.contains(name)) return fmt::format("it lacks '{}'", name);
    const Sectors& sectors = found.at(name).sectors;
    const auto [wrong, right] = std::ranges::mismatch(sectors, volume.sectors);
    if (wrong != sectors.end() && right != volume.sectors.end())
      return fmt::format("sector {} of '{}' has {}, not {}", wrong - sectors.begin(), name, *wrong, *right);
  }
  return "it has other volumes, sizes or quotas";
}

std::pair<std::string, std::string> name_of(const replica::Head& head, const replica::Stop& snapshot) {
  return {text_of(head.line(snapshot.line).name), text_of(snapshot.name)};
}

// Returns false if the store crashes in `work`. No other error is expected.
bool outlasts(const SimStore& store, const std::function<void()>& work) try {
  work();
  return true;
} catch (const Error&) {
  if (!store.has_failed()) throw;
  return false;
}

}  // namespace

ReplicaModel::ReplicaModel(Random& random, Tally& tally, Clock& clock)
    : service(random.below(UINT64_MAX)), random_(random), tally_(tally), clock_(clock) {
  service.before_put = [this](const std::string& name, replica::ByteSpan bytes) {
    const AllocationsMayFail ours(false);
    if (name.starts_with(replica::kHeads)) note_head(name, bytes);
  };
}

ReplicaModel::Image ReplicaModel::image_of(const DiskState& state) {
  Image image;
  for (const auto& [id, volume] : state) (image[volume.name] = volume).snapshots.clear();
  return image;
}

void ReplicaModel::begin_upload(const Model& model) {
  at_start_ = model.now();
  states_.clear();
  note(model);
}

void ReplicaModel::note(const Model& model) {
  states_.push_back(image_of(model.now()));
  for (const auto& [id, volume] : model.now()) {
    for (const auto& [name, epoch] : volume.snapshots)
      snapshots_.try_emplace({volume.name, name}, model.at_point({id, epoch}));
  }
}

// All that the head names must be there before it is put.
void ReplicaModel::note_head(const std::string& name, replica::ByteSpan bytes) {
  replica::Archive archive(service.steady_source(), clock_);
  const std::optional<replica::Head> before = archive.newest_head();
  if (service.objects.contains(name)) return;
  service.objects[name].assign(bytes.begin(), bytes.end());
  const AtExit take_back([&] { service.objects.erase(name); });
  const replica::Head head = archive.read_head(replica::number_in(replica::kHeads, name).value());
  if (head.instants.empty()) return;
  const int64_t time = head.instants.back().time;
  if (before && !before->instants.empty() && before->instants.back().time == time) return;
  const Image& image = instants_[time] = read_instant(archive, head, time);
  if (std::ranges::find(states_, image) == states_.end()) {
    throw std::logic_error("a point of the replica is no state that the disk had: " +
                           difference(image, states_.front()));
  }
  ++tally_["points sent to the replica"];
}

ReplicaModel::Image ReplicaModel::read_instant(replica::Archive& archive, const replica::Head& head, int64_t time) {
  Image image;
  for (const replica::Stop& stop : head.stops_at(time)) {
    const std::string name = text_of(head.line(stop.line).name);
    if (!image.try_emplace(name, VolumeState{read_stop(archive, head, stop), {}, name, stop.quota_blocks}).second)
      throw std::logic_error("a point of the replica has a volume twice");
  }
  return image;
}

void ReplicaModel::require_current() {
  replica::Archive archive(service.steady_source(), clock_);
  const replica::Head head = archive.require_newest_head();
  if (head.instants.empty() || std::ranges::find(states_, instants_.at(head.instants.back().time)) == states_.end())
    throw std::logic_error("the replica lacks changes that came before an upload");
  // Those that came or went meanwhile may be either way.
  if (states_.size() > 1) return;
  std::set<SnapshotName> listed;
  for (const replica::Stop& stop : head.stops) {
    if (replica::is_snapshot(stop) && stop.listed != 0 && replica::takes_versions(head.line(stop.line)))
      listed.insert(name_of(head, stop));
  }
  std::set<SnapshotName> expected;
  for (const auto& [id, volume] : at_start_) {
    for (const auto& [name, epoch] : volume.snapshots) expected.emplace(volume.name, name);
  }
  if (listed != expected) throw std::logic_error("the replica has other snapshots than the disk");
}

void ReplicaModel::verify() {
  replica::Archive archive(service.steady_source(), clock_);
  const std::optional<replica::Head> head = archive.newest_head();
  if (!head) return;
  const bool restores = random_.one_in(8);
  std::vector<std::pair<std::string, Image>> choices;
  for (const replica::Instant& instant : head->instants) {
    if (read_instant(archive, *head, instant.time) != instants_.at(instant.time))
      throw std::logic_error("a point of the replica has changed");
    if (restores) choices.emplace_back('@' + format_time(replica::as_time(instant.time)), instants_.at(instant.time));
  }
  for (const replica::Stop& stop : head->stops) {
    if (!replica::is_snapshot(stop)) continue;
    if (read_stop(archive, *head, stop) != snapshots_.at(name_of(*head, stop)))
      throw std::logic_error("a snapshot in the replica is wrong");
    ++tally_[stop.edition.line == stop.line ? "snapshots found in the replica" : "late snapshots found in the replica"];
  }
  for (const replica::Line& line : head->lines)
    tally_["clones that share in the replica"] += line.origin.line && replica::takes_versions(line) ? 1 : 0;
  if (!head->instants.empty()) instants_.erase(instants_.begin(), instants_.lower_bound(head->instants.front().time));
  if (!restores) return;
  if (const replica::Verdict verdict = replica::verify(archive, *head, ignore_progress); !verdict.problems.empty())
    throw std::logic_error(verdict.problems.front());
  if (lazy_copy_ && random_.one_in(2)) finish_lazy_copy();
  if (choices.empty()) return;
  auto& [at, image] = choices[random_.below(choices.size())];
  restore(at, std::move(image));
}

void ReplicaModel::restore(const std::string& at, Image expected) {
  const bool lazy = !lazy_copy_ && random_.one_in(6);
  Restorer restorer(service.steady_source(), clock_, {at, lazy}, "the simulator");
  std::unique_ptr<Copy> copy(new Copy{SimStore(restorer.geometry().store_bytes()), {}, std::move(expected)});
  if (random_.one_in(4)) copy->store.fail_after(random_.below(40), true);
  const bool is_finished = outlasts(copy->store, [&] { restorer.run(copy->store, copy->annex, ignore_progress); });
  copy->store.cut_power(random_);
  ++tally_[!is_finished ? "crashes in restoring" : lazy ? "lazy restores" : "restores"];
  // A crash leaves no image, or the right one, perhaps with only one of its superblocks.
  if (is_finished || succeeds([&] { begin_recovery(copy->store, "copy"); })) verify_copy(*copy, is_finished);
  if (is_finished && lazy) lazy_copy_ = std::move(copy);
  // The half-finished image has put its hold, and is now thrown away.
  if (!is_finished && lazy)
    std::erase_if(service.objects, [](const auto& object) { return object.first.starts_with(replica::kHolds); });
}

void ReplicaModel::finish_lazy_copy() {
  const std::unique_ptr<Copy> copy = std::move(lazy_copy_);
  open(*copy)->grow({.store_bytes = 2 * copy->store.size()});
  for (uint64_t changes = random_.below(4);; changes += 1 + random_.below(4)) {
    copy->store.fail_after(changes, true);
    const bool is_finished = outlasts(copy->store, [&] {
      const std::unique_ptr<OpenImage> image = open(*copy);
      image->flatten(ignore_progress);
      image->release_base();
    });
    copy->annex.lose_memory();
    copy->store.cut_power(random_);
    verify_copy(*copy, true);
    if (is_finished) break;
    ++tally_["crashes in finishing a lazy restore"];
  }
  replica::Archive archive(service.steady_source(), clock_);
  if (!archive.link.list(replica::kHolds).empty()) throw std::logic_error("a lazy restore has left its hold");
}

std::unique_ptr<OpenImage> ReplicaModel::open(Copy& copy) {
  const Settings settings{
      .cache_bytes = kMiB, .has_clients = false, .replica = {{.bucket = service.steady_source().bucket}}};
  return std::make_unique<OpenImage>(copy.store, copy.annex, clock_, begin_recovery(copy.store, "copy"), settings, 1);
}

void ReplicaModel::verify_copy(Copy& copy, bool must_be_clean) {
  const std::unique_ptr<OpenImage> image = open(copy);
  if (image_of(read_state(image->engine)) != copy.expected) throw std::logic_error("a restored image is wrong");
  if (must_be_clean) require_clean(check(image->engine, image->checkpointer, ignore_progress));
}

}  // namespace logdisk

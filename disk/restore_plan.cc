#include "disk/restore_plan.h"

#include <fmt/core.h>

#include <cstddef>
#include <map>
#include <optional>
#include <set>
#include <utility>
#include <vector>

#include "engine/base/error.h"
#include "engine/format/format.h"
#include "engine/format/volume_format.h"
#include "replica/sealer.h"

namespace logdisk {
namespace {

class RestorePlanner {
 public:
  RestorePlanner(const replica::Head& head, const replica::Choice& choice)
      : head_(head), may_scaffold_(choice.volumes.size() + 2 * size_t{replica::kMaxAncestors + 1} < kMaxVolumes) {
    for (const replica::ChosenVolume& volume : choice.volumes) {
      if (!nodes_.try_emplace(volume.stop.edition.line, Node{&volume, volume.stop.size}).second)
        throw Error(replica::kObjectError, "the replica's head has two volumes on one line; restore another point");
    }
    // A clone's line has a higher id than its origin's.
    for (auto node = nodes_.end(); node != nodes_.begin();) {
      --node;
      link(node->first, node->second);
    }
  }

  std::vector<RestoreStep> plan(const replica::Stop& main, bool lazy) {
    const RestoreStep::Volume empty{"", main.size};
    build(main.edition.line, lazy ? RestoreStep::Volume{"", main.size, main.edition, main.size.bytes()} : empty, lazy);
    for (const replica::LineId line : roots_) build(line, create(nodes_.at(line), nullptr));
    return std::move(steps_);
  }

 private:
  struct Node {
    const replica::ChosenVolume* chosen = nullptr;  // Null for a scaffold.
    DiskSize size;
    std::multimap<replica::Edition, replica::LineId> clones;  // By fork.
    std::optional<DiskSize> smallest_clone;
  };

  void link(replica::LineId line, Node& node) {
    if (node.chosen == nullptr) node.size = node.smallest_clone.value();
    if (node.chosen != nullptr && node.chosen->name.empty()) return;
    const replica::Edition fork = head_.line(line).origin;
    if (!fork.line || (!may_scaffold_ && !nodes_.contains(fork.line))) return void(roots_.insert(line));
    Node& origin = nodes_[fork.line];
    origin.clones.emplace(fork, line);
    if (!origin.smallest_clone || node.size.bytes() < origin.smallest_clone->bytes()) origin.smallest_clone = node.size;
  }

  // It is a clone of `source` unless that is larger, since nothing can shrink.
  RestoreStep::Volume create(const Node& node, const RestoreStep::Volume* source) {
    const bool is_clone = source != nullptr && source->size.bytes() <= node.size.bytes();
    RestoreStep::Volume made = is_clone ? *source : RestoreStep::Volume();
    made.name = node.chosen != nullptr ? node.chosen->name : fmt::format("restored-origin-{:x}", replica::random_id());
    made.size = node.size;
    steps_.push_back({RestoreStep::Kind::kCreate, made, is_clone ? std::optional(source->name) : std::nullopt});
    return made;
  }

  void copy(RestoreStep::Volume& volume, replica::Edition wanted) {
    if (volume.shown == wanted && volume.shown_bytes == volume.size.bytes()) return;
    steps_.push_back({RestoreStep::Kind::kCopy, volume, {}, wanted});
    volume.shown = wanted;
    volume.shown_bytes = volume.size.bytes();
  }

  void build(replica::LineId line, RestoreStep::Volume volume, bool is_frozen = false) {
    const Node& node = nodes_.at(line);
    std::optional<RestoreStep::Volume> scaffold;
    if (may_scaffold_ && node.smallest_clone && (is_frozen || node.smallest_clone->bytes() < volume.size.bytes()))
      scaffold = create({.size = *node.smallest_clone}, &volume);
    RestoreStep::Volume& origin = scaffold ? *scaffold : volume;
    for (const auto& [fork, clone] : node.clones) {
      if (scaffold || !is_frozen) copy(origin, fork);
      build(clone, create(nodes_.at(clone), &origin));
    }
    if (scaffold) steps_.push_back({RestoreStep::Kind::kRemove, *scaffold});
    node.chosen != nullptr ? copy(volume, node.chosen->stop.edition)
                           : steps_.push_back({RestoreStep::Kind::kRemove, volume});
  }

  const replica::Head& head_;
  const bool may_scaffold_;
  std::map<replica::LineId, Node> nodes_;
  std::set<replica::LineId> roots_;  // Besides the main disk's line.
  std::vector<RestoreStep> steps_;
};

}  // namespace

std::vector<RestoreStep> plan_restore(const replica::Head& head, const replica::Choice& choice, bool lazy) {
  return RestorePlanner(head, choice).plan(choice.volumes.front().stop, lazy);
}

}  // namespace logdisk

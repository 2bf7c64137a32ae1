#include "engine/tables/unneeded.h"

#include <cstdint>
#include <map>
#include <span>
#include <tuple>
#include <vector>

#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/volume_format.h"
#include "engine/tables/timeline.h"
#include "engine/tables/timelines.h"

namespace logdisk {
namespace {

// A rehearsal asks for the pages of this many clones at once.
constexpr unsigned kClonesPerBatch = 32;

// Versions of one volume's blocks with the same lifetime, and a bit for each of those blocks.
using Lifetime = std::tuple<VolumeId, Epoch, Epoch>;
using Lifetimes = std::map<Lifetime, uint64_t>;

class Finder {
 public:
  Finder(Tables& tables, Lba group) : tables_(tables), first_(block_of(group)) {}

  std::vector<Entry> run(const Timeline& timeline) {
    Lifetimes doubtful;
    const auto doubt = [&](const Version& version) {
      if (!tables_.timelines.of(version.lba).holds(version.birth, version.death)) add(doubtful, version);
    };
    for (const Version& past : past_of(timeline)) {
      if (is_own(past.place) && tables_.is_shown(past)) doubt(past);
    }
    const bool hides = timeline.origin != nullptr && timeline.origin->catalog.find(timeline.fork) == nullptr;
    // With no clone left to read it, a remnant needs no blank either.
    const bool is_ending = timeline.deleted != 0 && timeline.clones.empty();
    for (const auto& [lba, live] : present_of(timeline)) {
      if (is_own(live.place()) || is_ending) doubt(Version::of(lba, live));
      if (!hides) continue;
      if (const Version below = tables_.views.below_quickly(timeline, block_of(lba)); is_own(below.place)) doubt(below);
    }
    std::vector<Entry> entries;
    for (const auto& [lifetime, blocks] : doubtful) {
      const auto& [volume, birth, death] = lifetime;
      const uint64_t unneeded = blocks & ~wanted_by_clones(lifetime, blocks);
      if (unneeded != 0) {
        entries.push_back(
            {.kind = EntryKind::kRelease, .word = death.value, .lba = lba_in(volume, first_), .operand = unneeded});
      }
    }
    return entries;
  }

 private:
  static uint64_t bit_of(Lba lba) { return uint64_t{1} << lba.value % Timelines::kGroupBlocks; }

  static void add(Lifetimes& lifetimes, const Version& version) {
    lifetimes[{volume_of(version.lba), version.birth, version.death}] |= bit_of(version.lba);
  }

  std::vector<MapItem> present_of(const Timeline& timeline) {
    const Lba first = lba_in(timeline.id, first_);
    return tables_.map.items_in(first, first + Timelines::kGroupBlocks);
  }

  std::vector<Version> past_of(const Timeline& timeline) {
    const Lba first = lba_in(timeline.id, first_);
    return tables_.versions.versions_in(first, first + Timelines::kGroupBlocks);
  }

  // When the clone shows its origin, for each of `blocks`.
  Lifetimes passing_through(const Timeline& clone, uint64_t blocks) {
    Lifetimes found;
    uint64_t untouched = blocks;
    for (const auto& [lba, live] : present_of(clone)) {
      untouched &= ~bit_of(lba);
      if (live.place() == kOriginPlace && (blocks & bit_of(lba)) != 0) add(found, Version::of(lba, live));
    }
    if (untouched != 0) found[{clone.id, Epoch{1}, kLive}] |= untouched;
    if (untouched == blocks || !clone.pins(Epoch{1})) return found;
    for (const Version& past : past_of(clone)) {
      if (past.place == kOriginPlace && (blocks & bit_of(past.lba)) != 0) add(found, past);
    }
    return found;
  }

  // Those of `blocks` that reach the present or a point of some descendant.
  uint64_t wanted_by_clones(const Lifetime& start, uint64_t blocks) {
    uint64_t wanted = 0;
    unsigned unread = 0;
    for (Lifetimes left{{start, blocks}}; !left.empty();) {
      const auto next = left.extract(left.begin());
      const auto& [volume, birth, death] = next.key();
      // The newest clones have overwritten the least.
      for (std::span clones = tables_.timelines.at(volume).clones_in(birth, death);
           !clones.empty() && (next.mapped() & ~wanted) != 0; clones = clones.first(clones.size() - 1)) {
        const Timeline* clone = clones.back();
        const uint64_t missed = tables_.pages.misses();
        const Lifetimes found = passing_through(*clone, next.mapped() & ~wanted);
        if (tables_.pages.misses() == missed) {
          wanted |= sort_out(*clone, found, left);
        } else if (++unread == kClonesPerBatch) {
          return blocks;
        }
      }
    }
    return unread > 0 ? blocks : wanted;
  }

  // Returns the blocks that the clone holds itself, and adds the others to `for_its_clones`.
  static uint64_t sort_out(const Timeline& clone, const Lifetimes& found, Lifetimes& for_its_clones) {
    uint64_t held = 0;
    for (const auto& [lifetime, blocks] : found) {
      (clone.holds(std::get<1>(lifetime), std::get<2>(lifetime)) ? held : for_its_clones[lifetime]) |= blocks;
    }
    return held;
  }

  Tables& tables_;
  const Lba first_;
};

}  // namespace

std::vector<Entry> find_unneeded(Tables& tables, Lba group) {
  return Finder(tables, group).run(tables.timelines.of(group));
}

}  // namespace logdisk

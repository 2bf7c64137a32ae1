#include "recovery/check.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <iterator>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "engine/recovery_access.h"
#include "engine/store/bridging.h"
#include "engine/store/store.h"
#include "engine/survey.h"
#include "engine/tables/block_map.h"
#include "engine/tables/death_index.h"
#include "engine/tables/entries.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/page_walk.h"
#include "engine/tables/segments.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"
#include "engine/tables/timelines.h"
#include "engine/tables/version_tree.h"

namespace logdisk {
namespace {

// The maps are checked from the logical side, and the data and counts from the physical side.
// The owners table ties the two together, so neither pass needs memory of its own.
class Checker {
 public:
  Checker(Engine& engine, Lock& lock, const Progress& progress) : engine_(engine), progress_(progress), lock_(lock) {}

  CheckReport run() REQUIRES(engine_lock) {
    const uint64_t work_before = tables().work();
    const uint64_t unindexed = sum_of_unindexed();
    const uint64_t left_out = tables().damage.left_out();
    walk_pages(
        tables().pages, lock_, [&](NodeId id) REQUIRES(engine_lock) { check_page(id); },
        [&](PageId first, PageId end) REQUIRES(engine_lock) { lose_pages(first, end); });
    // The totals can be compared with our counts only if the tables did not change while we counted.
    const auto judged = [&]() REQUIRES(engine_lock) {
      return tables().work() == work_before && report_.table_problems.empty();
    };
    guarded([&]() REQUIRES(engine_lock) { check_volume_map(); });
    guarded([&]() REQUIRES(engine_lock) { check_versions(); });
    guarded([&]() REQUIRES(engine_lock) { check_deaths(); });
    if (judged() && sum_of_unindexed() == unindexed && index_balance_ != 0)
      problem("the index of past versions disagrees with them");
    for (SegmentId id = engine_.geometry().first_segment(); id.value < tables().segments.touched(); ++id)
      check_segment(id);
    if (judged()) compare_counts();
    if (judged() && crc_blocks_ != tables().totals.crc_blocks) {
      problem(
          fmt::format("{} blocks await the upgrade, but the root counts {}", crc_blocks_, tables().totals.crc_blocks));
    }
    tables().damage.end_check(left_out);
    tables().damage.set_in_tables(!report_.table_problems.empty());
    return std::move(report_);
  }

 private:
  static constexpr size_t kVersionsPerStep = 512;

  struct Counts {
    uint64_t live_blocks = 0;
    uint64_t own_blocks = 0;
    uint64_t map_items = 0;
  };

  [[nodiscard]] Tables& tables() const REQUIRES(engine_lock) { return engine_.tables(); }

  [[nodiscard]] Timelines& timelines() const REQUIRES(engine_lock) { return tables().timelines; }

  // Changes when the death index is completed, which logs nothing.
  [[nodiscard]] uint64_t sum_of_unindexed() const REQUIRES(engine_lock) {
    uint64_t sum = 0;
    for (const Timeline& timeline : timelines().all()) sum += timeline.unindexed.value;
    return sum;
  }

  void compare_counts() REQUIRES(engine_lock) {
    uint64_t mapped = 0;
    for (const Timeline& timeline : timelines().all()) {
      const Counts& found = counts_[timeline.id];
      mapped += found.live_blocks;
      if (timeline.id == kMainDisk ||
          (found.live_blocks == timeline.live_blocks && found.own_blocks == timeline.own_blocks &&
           found.map_items == timeline.map_items))
        continue;
      problem(fmt::format("the volume '{}' has other blocks than it counts", text_of(timeline.profile.name)));
    }
    if (mapped != tables().totals.live_blocks) {
      problem(fmt::format("the map has {} blocks, but the root counts {}", mapped, tables().totals.live_blocks));
    }
  }

  // Loads the pages that `touch` reads. A damaged page is ignored here: the check itself will meet it and report it.
  template <class Touch>
  void preload(Touch touch) REQUIRES(engine_lock) {
    try {
      tables().pages.load(lock_, touch);
    } catch (const Error&) {
      require_readable(engine_.store());
    }
  }

  void check_page(NodeId id) REQUIRES(engine_lock) {
    guarded([&]() REQUIRES(engine_lock) {
      const Pba place = tables().pages.verify(lock_, id);
      if (place && (tables().segments[engine_.geometry().segment_of(place)].state != Segment::State::kTables ||
                    tables().free_pairs.is_free(place))) {
        problem(fmt::format("the table page at byte {} lies outside the tables' places", byte_offset(place)));
      }
    });
    if (id.level > 0) return;
    if (id.first < page_of(Table::kOwners, 0)) check_map_page(id.first);
    pause();
  }

  void check_map_page(PageId page) REQUIRES(engine_lock) {
    const Lba first{page.value * kMappingsPerPage};
    preload([&]() REQUIRES(engine_lock) {
      for (Lba lba = first; lba < first + kMappingsPerPage; ++lba) touch_owner(tables().map.get(lba).place());
    });
    if (!guarded([&]() REQUIRES(engine_lock) { tables().map.get(first); })) return lose_pages(page, page + 1);
    for (Lba lba = first; lba < first + kMappingsPerPage; ++lba) check_live({lba, tables().map.get(lba)});
  }

  void check_volume_map() REQUIRES(engine_lock) {
    for (Lba next;; pause()) {
      const auto batch = [&]() REQUIRES(engine_lock) { return tables().map.items_from(next, kVersionsPerStep); };
      preload([&]() REQUIRES(engine_lock) {
        for (const MapItem& item : batch()) touch_owner(item.mapping.place());
      });
      const std::vector<MapItem> items = batch();
      if (items.empty()) return;
      for (const MapItem& item : items) {
        if (volume_of(item.lba) == kMainDisk || !timelines().contains(item.lba))
          return problem("a mapped block lies in no volume");
        if (!item.mapping.birth) problem(fmt::format("the tables disagree about {}", timelines().describe(item.lba)));
        ++counts_[volume_of(item.lba)].map_items;
        check_live(item);
      }
      next = items.back().lba + 1;
    }
  }

  void check_live(const MapItem& item) REQUIRES(engine_lock) {
    if (!is_own(item.mapping.place())) return;
    ++counts_[volume_of(item.lba)].live_blocks;
    check_version(Version::of(item.lba, item.mapping));
  }

  void touch_owner(Pba place) REQUIRES(engine_lock) {
    if (engine_.geometry().contains(place)) tables().map.owner(place);
  }

  void lose_pages(PageId first, PageId end) REQUIRES(engine_lock) {
    require_readable(engine_.store());
    problem(fmt::format("table pages {} to {} cannot be read", first.value, end.value - 1));
    const Lba disk_end{engine_.geometry().disk_blocks};
    damage(kLive, Lba{first.value * kMappingsPerPage}, std::min(disk_end, Lba{end.value * kMappingsPerPage}));
  }

  void check_versions() REQUIRES(engine_lock) {
    for (Lba next;; pause()) {
      const auto batch = [&]() REQUIRES(engine_lock) {
        return tables().versions.versions_in(next, {UINT64_MAX}, kVersionsPerStep);
      };
      preload([&]() REQUIRES(engine_lock) {
        for (const Version& version : batch()) touch_owner(version.place);
      });
      const std::vector<Version> versions = batch();
      if (versions.empty()) return;
      if (!std::ranges::all_of(
              versions, [&](Lba lba) REQUIRES(engine_lock) { return timelines().contains(lba); }, &Version::lba))
        return problem("a past version lies beyond the disk");
      for_each_block(versions, [&](std::span<const Version> block) REQUIRES(engine_lock) { check_past(block); });
      next = versions.back().lba + 1;
    }
  }

  void check_past(std::span<const Version> of_block) REQUIRES(engine_lock) {
    const Timeline& timeline = timelines().of(of_block.front().lba);
    Epoch last_death;
    for (const Version& version : of_block) {
      check_version(version);
      if (version.birth < std::exchange(last_death, version.death) || version.death > timeline.epoch) {
        problem(fmt::format("the past versions of {} overlap", timelines().describe(version.lba)));
      }
      if (!tables().is_shown(version) && timeline.unpruned == 0) {
        problem(fmt::format("{} keeps a version that no snapshot shows", timelines().describe(version.lba)));
      }
      index_balance_ += fingerprint(version);
    }
  }

  // The death index is in another order than the version tree, so the two are compared by a sum of fingerprints:
  // check_past() adds to index_balance_, this subtracts, and the result must be zero.
  void check_deaths() REQUIRES(engine_lock) {
    for (DeathIndex::Key next;; pause()) {
      std::vector<Deaths> items;
      tables().pages.load(lock_,
                          [&]() REQUIRES(engine_lock) { items = tables().deaths.items_from(next, kVersionsPerStep); });
      if (items.empty()) return;
      for (const Deaths& item : items) {
        if (!timelines().contains(item.first)) return problem("a past version lies beyond the disk");
        for_each_bit(item.first, item.blocks, [&](Lba lba) REQUIRES(engine_lock) {
          index_balance_ -= fingerprint({lba, {}, item.birth, item.death});
        });
      }
      next = DeathIndex::key_after(items.back());
    }
  }

  // A hash of the version, or zero if it may rightly be in only one of the version tree and the death index.
  [[nodiscard]] uint64_t fingerprint(const Version& version) const REQUIRES(engine_lock) {
    if (version.death <= timelines().of(version.lba).unindexed || !tables().is_shown(version)) return 0;
    const std::array<uint64_t, 3> words{version.lba.value, version.birth.value, version.death.value};
    return std::hash<std::string_view>()({reinterpret_cast<const char*>(words.data()), sizeof words});
  }

  void check_version(const Version& version) REQUIRES(engine_lock) {
    if (version.place == kOriginPlace) return;
    if (version.place == kLostPlace && timelines().contains(version.lba)) return damage(version);
    guarded([&]() REQUIRES(engine_lock) {
      const bool sound = timelines().contains(version.lba) && version.birth < version.death &&
                         version.birth <= timelines().of(version.lba).epoch &&
                         engine_.geometry().contains(version.place) &&
                         tables().map.owner(version.place) == version.lba &&
                         tables().segments[engine_.geometry().segment_of(version.place)].used > 0;
      if (!sound) problem(fmt::format("the tables disagree about {}", timelines().describe(version.lba)));
    });
  }

  void check_segment(SegmentId id) REQUIRES(engine_lock) {
    const Segment before = tables().segments[id];
    if (before.used == 0) return;
    const Sequence appended = engine_.log().appended();
    const Sequence durable = engine_.log().durable();
    uint64_t found = 0;
    for (Pba place = engine_.geometry().start_of(id); engine_.geometry().segment_of(place) == id;
         place = place + std::min(kSurveyBlocks, engine_.geometry().blocks_left(place))) {
      const std::vector<Version> occupants = engine_.survey(lock_, place).occupants;
      found += occupants.size();
      for (const Version& occupant : occupants) ++counts_[volume_of(occupant.lba)].own_blocks;
      crc_blocks_ += std::ranges::count_if(occupants, is_crc, &Version::checksum);
      check_data(occupants);
    }
    // The segment's count can be compared with the survey only if the segment did not change meanwhile.
    const Segment after = tables().segments[id];
    const bool log_still = appended == durable && appended == engine_.log().appended();
    const bool segment_still = before.state == Segment::State::kClosed && after.state == before.state &&
                               after.used == before.used && after.stamp == before.stamp;
    if ((log_still || segment_still) && found != before.used) {
      problem(fmt::format("segment {} counts {} blocks, but {} are mapped to it", id.value, before.used, found));
    }
    pause();
  }

  void check_data(const std::vector<Version>& versions) REQUIRES(engine_lock) {
    std::vector<Fetch> fetches;
    for (const Version& version : versions) {
      if (engine_.log().staged(version.place) == nullptr) fetches.push_back({version, &memory_[fetches.size()]});
    }
    {
      const Unlocked unlocked(lock_);
      fetch_all(engine_.store(), engine_.image_id(), fetches, trial_.next(fetches.size(), engine_.clock().elapsed()));
    }
    report_.blocks_verified += versions.size();
    for (Fetch& fetch : fetches) {
      if (fetch.outcome != Fetch::Outcome::kGood) guarded([&]() REQUIRES(engine_lock) { confirm_damage(fetch); });
      if (fetch.outcome == Fetch::Outcome::kGood) tables().damage.remove({fetch.version.lba, fetch.version.place});
    }
  }

  // A bad read may only mean that the place was reused meanwhile. So read it again, with the lock held.
  void confirm_damage(Fetch& fetch) REQUIRES(engine_lock) {
    const std::optional<Version> now = tables().occupant(fetch.version.place);
    if (!now || engine_.log().staged(now->place) != nullptr) return;
    fetch.version = *now;
    fetch_all(engine_.store(), engine_.image_id(), {&fetch, 1});
    if (fetch.outcome == Fetch::Outcome::kGood) return;
    if (now->death == kLive) damage(*now);
    for (const Version& version : tables().versions.versions_of(now->lba)) {
      if (version.place == now->place) damage(version);
    }
  }

  void damage(const Version& version) REQUIRES(engine_lock) {
    engine_.note_damage(version);
    const Lba block = block_of(version.lba);
    guarded([&]() REQUIRES(engine_lock) {
      for (std::vector<Version> left{version}; !left.empty();) {
        const Version shown = left.back();
        left.pop_back();
        const Timeline& timeline = timelines().of(shown.lba);
        if (shown.death == kLive && timeline.deleted == 0) damage(timeline.id, block, block + 1);
        for (const Point& point : timeline.catalog.showing(shown.birth, shown.death))
          damage({timeline.id, point.epoch}, block, block + 1);
        for (Timeline* clone : timeline.clones_in(shown.birth, shown.death))
          add_origin_marks(lba_in(clone->id, block), left);
      }
    });
  }

  // Adds the versions of a clone's block that show its origin.
  void add_origin_marks(Lba lba, std::vector<Version>& found) REQUIRES(engine_lock) {
    std::vector<Version> versions = tables().versions.versions_of(lba);
    versions.push_back(Version::of(lba, tables().map.get(lba)));
    std::ranges::copy_if(
        versions, std::back_inserter(found), [](Pba place) { return place == kOriginPlace; }, &Version::place);
  }

  void damage(View view, Lba first, Lba end) {
    if (first >= end) return;
    report_.cut_short |= ranges_ >= CheckReport::kMaxRanges;
    if (ranges_ >= CheckReport::kMaxRanges) return;
    RangeSet& set = report_.damaged[view];
    ranges_ -= set.ranges().size();
    set.add(first, end);
    ranges_ += set.ranges().size();
  }

  void problem(std::string text) {
    std::vector<std::string>& problems = report_.table_problems;
    if (std::ranges::find(problems, text) != problems.end()) return;
    report_.cut_short |= problems.size() == CheckReport::kMaxProblems;
    if (problems.size() < CheckReport::kMaxProblems) problems.push_back(std::move(text));
  }

  template <class Step>
  bool guarded(Step step) REQUIRES(engine_lock) {
    try {
      step();
      return true;
    } catch (const Error& error) {
      if (error.code() == ECANCELED) throw;
      require_readable(engine_.store());
      problem(std::string(error.cause()));
      return false;
    }
  }

  void pause() REQUIRES(engine_lock) {
    engine_.yield(lock_);
    const uint64_t total = std::max(report_.blocks_verified, tables().segments.used_blocks());
    const Unlocked unlocked(lock_);
    progress_(report_.blocks_verified * kBlockBytes, total * kBlockBytes);
  }

  RecoveryAccess engine_;
  const Progress& progress_;
  Lock& lock_;
  CheckReport report_;
  Blocks memory_ = make_blocks(kSurveyBlocks);
  BridgingTrial trial_;
  std::map<VolumeId, Counts> counts_;
  uint64_t crc_blocks_ = 0;
  uint64_t index_balance_ = 0;
  size_t ranges_ = 0;
};

}  // namespace

CheckReport check(Engine& engine, Checkpointer& checkpointer, const Progress& progress) {
  std::vector<std::string> header_problems = checkpointer.header_damage();
  Lock lock(engine.mutex());
  CheckReport report = Checker(engine, lock, progress).run();
  report.header_problems = std::move(header_problems);
  return report;
}

}  // namespace logdisk

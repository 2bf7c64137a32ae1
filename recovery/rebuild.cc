#include "recovery/rebuild.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/recovery_access.h"
#include "engine/store/store.h"
#include "engine/tables/block_map.h"
#include "engine/tables/catalog.h"
#include "engine/tables/entries.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/page_walk.h"
#include "engine/tables/tables.h"
#include "engine/tables/timeline.h"
#include "recovery/check.h"
#include "recovery/create.h"
#include "recovery/header.h"
#include "recovery/log_reader.h"
#include "recovery/range_set.h"
#include "recovery/recount.h"
#include "recovery/repair_space.h"
#include "recovery/roll_forward.h"
#include "recovery/tree_salvage.h"
#include "recovery/volume_salvage.h"

namespace logdisk {
namespace {

constexpr Lba kEndOfVolumes = lba_in(kEveryVolume);

// A copy of the root that makes Tables load nothing at first, since any of the pages may be damaged.
Root bare_root(Root root) {
  root.touched_segments = root.point_count = 0;
  root.volumes.count = root.volumes.point_count = root.volumes.map.pages = 0;
  root.totals.restoring = {};
  root.deaths = {};
  root.versions.pages = 0;
  root.damage = {};
  if (root.base.size.blocks > root.disk_size.blocks) root.base = {};
  ++root.totals.repairs;
  root.totals.epoch = std::clamp(root.totals.epoch, Epoch{1}, kLive - 1);
  return root;
}

class Rebuild {
 public:
  Rebuild(Store& store, const Header& header, const SummaryScan& scan, uint64_t cache_bytes, RepairReport& report)
      : header_(header),
        scan_(scan),
        report_(report),
        owner_(store, clock_, background_, header.geometry, bare_root(header.root()), {.cache_bytes = cache_bytes}),
        tables_(engine_.tables()),
        geometry_(engine_.geometry()),
        disk_end_{header.geometry.disk_blocks} {}

  // Rebuilds the tables in memory. It writes only to places that hold nothing needed.
  void prepare() {
    tables_.segments.set_counting(false);
    space_.keep_for_tables(geometry_.spare_root());
    if (header_.root().tree.place) {
      salvage_pages();
      replay_tail();
    } else {
      lost_.add({}, kEndOfVolumes);
      volumes_.lose_list();
      gap_ = Sequence{};
    }
    apply_summaries();
    // This must follow apply_summaries(), which vouches for blocks that an unreadable record may have changed.
    if (end_in_doubt_) report_.unvouched.add({}, kEndOfVolumes);
    drop_harmed_points();
    recount();
    report_doubts();
    tables_.totals.cursors = {};
    tables_.damage.set_in_tables(false);
    if (!lost_.empty() || gap_) space_.protect_summaries(scan_);
    has_reserve_ = space_.make_room(recount_);
  }

  // Returns whether the cleaner has its reserve.
  bool finish() {
    const Sequence last = scan_.summaries.empty() ? Sequence{} : scan_.summaries.back().sequence;
    // Skip a sequence number: the gap tells a later repair that the log alone does not describe the disk.
    start_log(owner_, header_, std::max(last, end_) + 2,
              {std::max(scan_.last_run, header_.root().run_number) + 1, static_cast<uint32_t>(random_number())});
    const Lock lock(engine_.mutex());
    // Opening the image reads the place of the next record. If that is a bad sector, only a write can mend it.
    if (erase_torn_record(engine_.store(), engine_.log().position())) engine_.store().sync();
    return has_reserve_;
  }

 private:
  void salvage_pages() {
    tables_.pages.salvage([&](PageId first, uint64_t count) {
      lost_pages_.add({first.value}, {first.value + count});
      const Lba start = std::min(disk_end_, Lba{first.value * kMappingsPerPage});
      const Lba end = std::min(disk_end_, start + count * kMappingsPerPage);
      lost_.add(start, end);
      if (start < end && report_.findings.size() < CheckReport::kMaxProblems) {
        report_.findings.push_back(fmt::format("the map of disk offsets {} to {} was rebuilt from the log",
                                               byte_offset(start), byte_offset(end) - 1));
      }
    });
    Lock lock(engine_.mutex());
    walk_pages(tables_.pages, lock, [&](NodeId id) {
      tables_.pages.touch(id);
      if (const Pba place = tables_.pages.pointer_of(id).place) space_.keep_for_tables(place);
      tables_.evict();
    });
    // The death index only speeds up deletions, and the free pairs are derived afresh.
    space_.clear(Table::kDeaths);
    space_.clear(Table::kFreePairs);
    space_.clear(Table::kPoints, divide_up(header_.root().point_count, kPointsPerPage));
    if (header_.root().seal.version == kFirstFormatVersion) {
      space_.clear(Table::kVersions, uint64_t{header_.root().versions.last_taken} + 1);
    }
    salvage_trees();
    salvage_lists();
  }

  [[nodiscard]] bool has_lost_pages(Table table) const {
    return lost_pages_.overlaps({page_of(table, 0).value}, {page_of(table, kTablePages).value});
  }

  void salvage_trees() {
    tables_.versions.count_pages();
    tables_.map.tree.count_pages();
    if (has_lost_pages(Table::kVersions)) {
      lost_past_ = salvage_tree(tables_.versions, header_.root().versions, lost_pages_, tables_.pages, space_);
    }
    if (!has_lost_pages(Table::kVolumeMap)) return;
    RangeSet lost = salvage_tree(tables_.map.tree, header_.root().volumes.map, lost_pages_, tables_.pages, space_);
    lost.remove({}, lba_in({1}));
    for (const auto& [first, end] : lost.ranges()) lost_.add(first, end);
    if (!lost.empty()) report_.findings.emplace_back("a part of the volumes' map was rebuilt from the log");
  }

  void salvage_lists() {
    const Root& root = header_.root();
    Timeline& disk = tables_.main();
    main_points_lost_ = !succeeds([&] { disk.catalog.load(tables_.pages, root.point_count); }) ||
                        disk.catalog.pins(disk.epoch) || has_lost_pages(Table::kPoints);
    volumes_.load(root.volumes, lost_pages_, space_);
    succeeds([&] { volumes_.adopt_strays(); });
    if (!root.totals.restoring) return;
    const Timeline* restored = tables_.timelines.find(root.volumes.restoring);
    if (restored != nullptr && restored->catalog.find(root.totals.restoring) != nullptr) {
      tables_.totals.restoring.emplace(restored->id, root.totals.restoring);
    } else {
      half_restored_ = root.volumes.restoring;
    }
  }

  void replay_tail() {
    const Tail tail = read_tail(engine_.store(), header_);
    space_.protect(tail);
    // With pages missing, some entries cannot be applied. The recount finds what that leaves wrong.
    for_each_committed(tail, [&](const Entry& entry) { succeeds([&] { apply_unindexed(entry); }); });
    end_ = tail.end.sequence;
    // The scan of the whole store can find records that read_tail() misses, if the spare root was out of date.
    if (tail.broken || scan_.durable >= end_) {
      gap_ = end_;
      report_.findings.push_back(fmt::format("log record {} is lost; it may have changed any block", end_.value));
    } else if (tail.unreadable_end) {
      end_in_doubt_ = true;
      report_.findings.emplace_back(
          "the block after the log's end cannot be read; if the server crashed, the writes of its last flush may be "
          "lost");
    }
  }

  void apply_unindexed(Entry entry) {
    entry.flags |= kUnindexed;
    tables_.apply(entry);
  }

  // Replays the summaries that the scan found: all of them for blocks in lost map pages, and for other blocks, those
  // that follow a gap in the log.
  void apply_summaries() {
    if (gap_) {
      const auto newest =
          std::find_if(scan_.summaries.rbegin(), scan_.summaries.rend(), [](auto& s) { return !s.label; });
      end_ = std::max(end_, newest == scan_.summaries.rend() ? Sequence{} : newest->sequence + 1);
    }
    const Sequence unbroken = scan_.unbroken_since(end_);
    const bool whole_log = unbroken == Sequence{1};
    if (!whole_log) gap_ ? report_.unvouched.add({}, kEndOfVolumes) : void(report_.unvouched = lost_);
    clear_lost_ranges();

    Block block;
    for (const FoundSummary& found : scan_.summaries) {
      const bool after_gap = gap_ && found.sequence >= *gap_;
      if (found.sequence >= end_ || (lost_.empty() && !after_gap)) continue;
      read_leniently(engine_.store(), found.place, {&block, 1});
      if (!is_summary(block, found.label ? kLabelMagic : kRecordMagic, found.place, header_)) {
        throw Error(EIO, "the store reads differently each time; copy the image to a sound device and repair the copy");
      }
      apply_summary(found, block.as<Summary>(), after_gap, found.sequence >= unbroken);
    }
  }

  // The tail's entries for them come again with all the others.
  void clear_lost_ranges() {
    for (const Timeline& timeline : tables_.timelines.all()) {
      RangeSet blocks;
      blocks.add_blocks_of(lost_, timeline.id, tables_.timelines.size_of(timeline).blocks);
      for (const auto& [first, last] : blocks.ranges()) {
        const Lba end = lba_in(timeline.id) + last.value;
        for (Lba lba = lba_in(timeline.id, first); (lba = tables_.map.skip_unmapped(lba, end)) < end; ++lba)
          tables_.map.erase(lba);
      }
    }
  }

  // Like recovery, this drops a request that a crash cut short. A request whose last record was merely cleaned away is
  // applied, but not vouched for.
  void apply_summary(const FoundSummary& found, const Summary& summary, bool after_gap, bool vouches) {
    const auto apply = [&](std::span<const Entry> entries, bool sure) {
      for (const Entry& entry : entries) succeeds([&] { apply_entry(entry, found.label, after_gap, sure); });
    };
    if (found.label) return apply(summary.used_entries(), vouches);
    if (std::exchange(last_record_, found.sequence) + 1 != found.sequence) apply(std::exchange(request_, {}), false);
    for (const Entry& entry : summary.used_entries()) {
      if ((entry.flags & kFirstOfRequest) != 0) request_.clear();
      request_.push_back(entry);
      if ((entry.flags & kLastOfRequest) != 0) apply(std::exchange(request_, {}), vouches);
    }
  }

  void apply_entry(const Entry& entry, bool label, bool after_gap, bool vouches) {
    const bool single = entry.kind == EntryKind::kWrite || entry.kind == EntryKind::kMove;
    if (after_gap && entry.kind == EntryKind::kFlattened) return tables_.apply(entry);
    if (!single && entry.kind != EntryKind::kZero && entry.kind != EntryKind::kRestore)
      return volumes_.follow(entry, after_gap);
    const uint64_t count = single ? 1 : std::min(entry.operand, kMaxEntryBlocks);
    for (Lba lba = entry.lba; lba - entry.lba < count; ++lba) {
      if ((after_gap || lost_.contains(lba)) && volumes_.make_room_for(lba, after_gap))
        apply_to_block(lba, entry, label, vouches);
    }
  }

  void apply_to_block(Lba lba, const Entry& entry, bool label, bool vouches) {
    // A label is written together with its copies, so a crash may have torn them: check the data.
    if (label && !recount_.holds({.lba = lba, .place = entry.place(), .checksum = entry.checksum()})) return;
    if (entry.kind == EntryKind::kMove) return tables_.apply(entry);
    if (entry.kind == EntryKind::kRestore) return report_.unvouched.add(lba, lba + 1);
    if (is_from_base(entry)) {
      // It may have been copied only for a point, after the block was trimmed.
      if (!is_own(tables_.map.get(lba).place())) report_.unvouched.add(lba, lba + 1);
      if (!lost_.contains(lba)) return tables_.apply(entry);
      if (!is_own(tables_.map.get(lba).place())) replace(lba, entry, false);
      return;
    }
    replace(lba, entry, label);
    if (vouches) report_.unvouched.remove(lba, lba + 1);
  }

  void replace(Lba lba, const Entry& entry, bool label) {
    const bool zero = entry.kind == EntryKind::kZero;
    if (lost_.contains(lba)) {
      // The block's birth epoch is unknown. The earliest possible one lets the snapshots that shared it see it again.
      std::vector<Version> past;
      succeeds([&] { past = tables_.versions.versions_of(lba); });
      const Epoch birth = past.empty() ? Epoch{1} : past.back().death;
      if (zero && !tables_.map.get(lba).place()) return;
      tables_.map.set(lba, zero ? Mapping{} : Mapping::of(entry.place(), entry.checksum(), birth, !past.empty()));
    } else if (label && is_copy_of_live(lba, entry)) {
      tables_.apply({.kind = EntryKind::kMove, .word = kLive.value, .lba = lba, .operand = entry.place().value});
    } else {
      apply_unindexed({.kind = entry.kind, .word = entry.word, .lba = lba, .operand = zero ? 1 : entry.operand});
    }
  }

  // Whether a label's entry is a copy of the live block. The record of the move is lost, which leaves the checksum as
  // the only evidence, and equal CRCs prove nothing.
  bool is_copy_of_live(Lba lba, const Entry& label_entry) {
    return !is_crc(label_entry.checksum()) && tables_.map.get(lba).checksum() == label_entry.checksum();
  }

  void drop_harmed_points() {
    for (Timeline& timeline : tables_.timelines.all()) {
      const bool is_main = timeline.id == kMainDisk;
      const bool past_lost = lost_past_.overlaps(lba_in(timeline.id), lba_in(timeline.id + 1));
      const bool had_points = !timeline.catalog.points().empty() || (is_main && header_.root().point_count > 0);
      const bool harmed = (is_main && main_points_lost_) || (past_lost && had_points);
      if (!harmed) continue;
      // A rollback that the log finished has read those points too.
      if (tables_.is_restoring(timeline.id) ||
          (header_.root().totals.restoring && header_.root().volumes.restoring == timeline.id))
        half_restored_ = timeline.id;
      if (tables_.is_restoring(timeline.id)) tables_.totals.restoring.reset();
      while (!timeline.catalog.points().empty())
        tables_.timelines.forget_point(timeline, timeline.catalog.points().back().epoch);
      report_.snapshots_harmed = true;
      report_.findings.push_back(
          fmt::format("the snapshots' tables were damaged, so all snapshots and history{} are gone",
                      is_main ? "" : fmt::format(" of the volume '{}'", text_of(timeline.profile.name))));
    }
    if (!tables_.timelines.keep_any_past() && (main_points_lost_ || !lost_past_.empty())) forget_past();
  }

  void forget_past() {
    tables_.versions.forget_all();
    space_.clear(Table::kVersions);
  }

  void recount() {
    const auto find_owners = [&] {
      volumes_.adopt_strays();
      recount_.find_owners();
    };
    if (!succeeds(find_owners)) {
      // A tree is malformed although its pages pass their checksums.
      lost_past_.add({}, kEndOfVolumes);
      drop_harmed_points();
      forget_past();
      salvage_tree(tables_.map.tree, {}, {}, tables_.pages, space_);
      find_owners();
    }
    recount_.count();
  }

  void report_doubts() {
    if (half_restored_) report_.unvouched.add(lba_in(*half_restored_), lba_in(*half_restored_ + 1));
    // A rebuilt block's birth is a guess, so its past is uncertain even where its present is not.
    RangeSet uncertain_past = lost_past_;
    for (const auto& [first, end] : lost_.ranges()) uncertain_past.add(first, end);
    if (gap_) uncertain_past.add({}, kEndOfVolumes);
    const auto has_doubtful_points = [&](const Timeline& timeline) {
      bool in_doubt = false;
      for (const Timeline* at = &timeline; at != nullptr && !in_doubt; at = at->origin)
        in_doubt = uncertain_past.overlaps(lba_in(at->id), lba_in(at->id + 1));
      return in_doubt && !timeline.catalog.points().empty();
    };
    if (std::ranges::any_of(tables_.timelines.all(), has_doubtful_points)) {
      report_.snapshots_harmed = true;
      report_.findings.emplace_back(gap_ ? "the snapshots were kept, but cannot be vouched for"
                                         : "the snapshots were kept, but cannot be vouched for in the lost map pages");
    }
    volumes_.report_doubts(uncertain_past);
  }

  const Header& header_;
  const SummaryScan& scan_;
  RepairReport& report_;
  Clock clock_;
  NoBackground background_;
  Engine owner_;
  RecoveryAccess engine_{owner_};
  // No other thread uses the engine, so these need no lock.
  Tables& tables_;
  const Geometry& geometry_;
  Recount recount_{owner_};
  RepairSpace space_{owner_};
  VolumeSalvage volumes_{tables_, report_};
  const Lba disk_end_;
  RangeSet lost_pages_;          // By their numbers.
  RangeSet lost_past_;           // The blocks whose past versions may be gone.
  RangeSet lost_;                // The blocks whose map pages are gone.
  std::optional<Sequence> gap_;  // The first record that the tail lacks.
  Sequence end_;                 // The first record that is not part of the disk.
  Sequence last_record_;
  std::vector<Entry> request_;  // The entries so far of a request that has not ended by last_record_.
  bool end_in_doubt_ = false;
  bool main_points_lost_ = false;
  std::optional<VolumeId> half_restored_;  // A volume whose rollback has lost its target.
  bool has_reserve_ = false;
};

}  // namespace

bool rebuild(Store& store, const Header& header, const SummaryScan& scan, uint64_t cache_bytes, RepairReport& report,
             const std::function<void()>& before_commit) {
  Rebuild work(store, header, scan, cache_bytes, report);
  work.prepare();
  before_commit();
  return work.finish();
}

}  // namespace logdisk

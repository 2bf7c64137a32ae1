// What check finds in volumes and clones, and what repair makes of it.
#include <fmt/core.h>
#include <gtest/gtest.h>

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <map>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "engine/base/engine_lock.h"
#include "engine/base/padded_text.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "engine/tables/block_map.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/page_walk.h"
#include "engine/tables/volume_table.h"
#include "recovery/range_set.h"
#include "recovery/repair.h"
#include "testing/expect.h"
#include "testing/random.h"
#include "testing/rig.h"
#include "testing/space.h"

namespace logdisk {
namespace {

using TagsByExport = std::map<std::pair<std::string, std::string>, std::vector<uint32_t>>;

constexpr uint64_t kFamilyBlocks = 600;

Geometry family_geometry() {
  return plan_geometry(
      {.disk_bytes = kFamilyBlocks * kBlockBytes, .store_bytes = 20 * kMiB, .segment_bytes = kMinSegmentBytes});
}

void scribble(Rig& rig, VolumeId volume, uint32_t tag) {
  Random random(tag);
  for (int i = 0; i < 90; ++i) rig.write(random.below(kFamilyBlocks), tag, 1, volume);
  rig.engine().zero(random.below(kFamilyBlocks - 20) * kBlockBytes, 20 * kBlockBytes, volume);
}

// A template that is deleted, a child of it that goes on and has a clone itself, a clone of the main disk, and a tail.
void raise_family(Rig& rig) {
  rig.write(0, 1, 200);
  const VolumeId origin = rig.create_volume("template", kFamilyBlocks);
  rig.write(0, 2, 500, origin);
  const VolumeId child = rig.clone("child", "template");
  scribble(rig, origin, 3);
  scribble(rig, rig.clone("sibling", "template"), 4);
  rig.delete_volume("template");
  scribble(rig, child, 5);
  rig.snapshot("kept", child);
  const VolumeId grandchild = rig.clone("grandchild", "child");
  scribble(rig, child, 6);
  scribble(rig, rig.clone("of-main", ""), 7);
  scribble(rig, kMainDisk, 8);
  rig.image().prune_all();
  rig.checkpoint();
  scribble(rig, grandchild, 9);
  rig.engine().flush();
  rig.write(1, 10, 1, rig.clone("newest", "grandchild"));
  rig.engine().flush();
}

// Blocks that fail to read get this tag.
constexpr uint32_t kUnreadable = UINT32_MAX;

TagsByExport read_exports(Rig& rig) {
  TagsByExport exports;
  const auto add = [&](View view, const std::string& point) {
    const std::string name = text_of(rig.engine().volumes().find(view.volume)->profile.name);
    EXPECT_TRUE(view.volume == kMainDisk || rig.engine().volumes().find(name) != nullptr) << name;
    std::vector<uint32_t>& tags = exports[{name, point}];
    tags.assign(rig.engine().volumes().size(view.volume).blocks, kUnreadable);
    for (uint64_t block = 0; block < tags.size(); ++block) error_of([&] { tags[block] = rig.read(block, view); });
  };
  for (const VolumeId volume : rig.engine().volumes().all()) {
    add(volume, "");
    for (const Point& point : rig.engine().points().all(volume)) add({volume, point.epoch}, point.name);
  }
  return exports;
}

RepairReport repair_family(Rig& rig) {
  rig.close();
  RepairReport report;
  repair(rig.store, "image", kMiB, ignore_progress, [&](const RepairReport& announced) { report = announced; });
  rig.open();
  EXPECT_EQ(rig.check().table_problems, std::vector<std::string>{});
  return report;
}

// Returns whether nothing is lost. Whatever is must have been reported.
bool expect_honest(Rig& rig, const TagsByExport& before, RepairReport report) {
  const TagsByExport after = read_exports(rig);
  for (const auto& [name, expected] : before) {
    const auto& [volume, point] = name;
    if (!after.contains(name) || !point.empty()) {
      EXPECT_TRUE(report.snapshots_harmed || (after.contains(name) && after.at(name) == expected))
          << volume << '@' << point;
      continue;
    }
    const RangeSet& doubts = volume.empty() ? report.unvouched : report.unvouched_in_volumes[volume];
    const std::vector<uint32_t>& found = after.at(name);
    for (uint64_t block = 0; block < expected.size(); ++block) {
      if (found.at(block) == expected[block] || found[block] == kUnreadable || doubts.contains({block})) continue;
      ADD_FAILURE() << "block " << block << " of '" << volume << "' is silently wrong";
      break;
    }
  }
  rig.image().prune_all();
  require_nothing_wasted(rig);
  EXPECT_EQ(read_exports(rig), after);
  EXPECT_EQ(rig.check().table_problems, std::vector<std::string>{});
  return after == before;
}

std::vector<NodeId> all_nodes(Rig& rig) {
  std::vector<NodeId> nodes;
  Lock lock = rig.lock();
  walk_pages(rig.tables().pages, lock, [&](NodeId id) {
    if (rig.tables().pages.pointer_of(id).place) nodes.push_back(id);
  });
  return nodes;
}

TEST(VolumeRepairLong, WhicheverPageIsLostNoVolumeIsSilentlyWrong) {
  std::set<Table> tables;
  for (size_t index = 0, count = 1; index < count; ++index) {
    Rig rig(family_geometry());
    raise_family(rig);
    const TagsByExport before = read_exports(rig);
    const std::vector<NodeId> nodes = all_nodes(rig);
    count = nodes.size();
    const NodeId id = nodes[index];
    const auto table = static_cast<Table>(id.first.value / kTablePages);
    tables.insert(table);
    SCOPED_TRACE(fmt::format("page {:#x} of level {}", id.first.value, id.level));
    flip_bit(rig, rig.tables().pages.pointer_of(id).place);
    EXPECT_FALSE(rig.check().table_problems.empty());
    const bool whole = expect_honest(rig, before, repair_family(rig));
    // The list has a second copy, and the log of this image is still whole.
    if (table == Table::kVolumes || table == Table::kOwners || table == Table::kDeaths) {
      EXPECT_TRUE(whole);
    }
  }
  EXPECT_TRUE(tables.contains(Table::kVolumes) && tables.contains(Table::kVolumePoints) &&
              tables.contains(Table::kVolumeMap));
}

TEST(VolumeRepair, TheLossOfATreesInnerNodeLosesNothing) {
  for (const Table table : {Table::kVolumeMap, Table::kVersions}) {
    Rig rig(family_geometry());
    raise_family(rig);
    rig.checkpoint();
    const TagsByExport before = read_exports(rig);
    const TreeHead head = table == Table::kVersions ? rig.tables().versions.head() : rig.tables().map.tree.head();
    ASSERT_GT(head.pages, 2U);
    flip_bit(rig, rig.tables().pages.pointer_of({page_of(table, head.root)}).place);
    const RepairReport report = repair_family(rig);
    EXPECT_TRUE(report.unvouched_in_volumes.empty() && !report.snapshots_harmed);
    EXPECT_TRUE(expect_honest(rig, before, report));
  }
}

TEST(VolumeRepair, ALostLeafOfTheMapComesBackFromTheLog) {
  Rig rig(family_geometry());
  const VolumeId volume = rig.create_volume("alone", kFamilyBlocks);
  rig.write(0, 1, kFamilyBlocks, volume);
  rig.engine().zero(0, 10 * kBlockBytes, volume);
  rig.checkpoint();
  const TagsByExport before = read_exports(rig);
  flip_bit(rig, rig.tables().pages.pointer_of({page_of(Table::kVolumeMap, 1)}).place);
  const RepairReport report = repair_family(rig);
  EXPECT_TRUE(report.unvouched_in_volumes.empty());
  EXPECT_TRUE(expect_honest(rig, before, report));
}

TEST(VolumeRepair, WithoutAnyCheckpointTheVolumesComeBackFromTheLog) {
  Rig rig(family_geometry());
  raise_family(rig);
  const TagsByExport before = read_exports(rig);
  for (const Pba place : {kRootPlaces[0], kRootPlaces[1], rig.core().geometry.spare_root()}) wipe(rig, place);
  expect_honest(rig, before, repair_family(rig));
  EXPECT_EQ(read_exports(rig).at({"sibling", ""}), before.at({"sibling", ""}));
  EXPECT_EQ(rig.engine().volumes().find("template"), nullptr);
}

TEST(VolumeRepair, AVolumeThatNothingNamesComesBackAsRecovered) {
  Rig rig(family_geometry());
  const VolumeId volume = rig.create_volume("named", kFamilyBlocks);
  rig.write(0, 1, 50, volume);
  rig.checkpoint();
  for (const uint64_t copy : {0, 1})
    flip_bit(rig, rig.tables().pages.pointer_of({VolumeTable::page_for(0, copy)}).place);
  const RepairReport report = repair_family(rig);
  EXPECT_TRUE(report.unvouched_in_volumes.contains("recovered-1"));
  EXPECT_EQ(read_exports(rig).at({"recovered-1", ""}), std::vector<uint32_t>(50, 1));
}

TEST(VolumeRepair, ANameFromTheLogReplacesAllOfTheStandIn) {
  Rig rig(family_geometry());
  const std::vector<std::string> names{"", "a", "eight888", "longer-than-the-stand-in"};
  rig.write(0, 1);
  for (size_t i = 1; i < names.size(); ++i) rig.write(0, 1, 5, rig.create_volume(names[i], kFamilyBlocks));
  rig.checkpoint();
  for (const uint64_t copy : {0, 1})
    flip_bit(rig, rig.tables().pages.pointer_of({VolumeTable::page_for(0, copy)}).place);
  // Only a lost part of a map makes repair read the whole log.
  flip_bit(rig, rig.tables().pages.pointer_of({page_of(Table::kMap, 0)}).place);
  repair_family(rig);
  const TagsByExport exports = read_exports(rig);
  for (const std::string& name : names) EXPECT_TRUE(exports.contains({name, ""})) << name;
}

TEST(VolumeRepair, ALostRecordPutsEveryVolumeInDoubtAndKeepsLaterOnes) {
  Rig rig(family_geometry());
  raise_family(rig);
  const Pba lost = rig.engine().log_end().place;
  rig.write(7, 11, 1, rig.engine().volumes().find("child")->id);
  rig.engine().flush();
  rig.write(8, 12, 1, rig.clone("after", "sibling"));
  rig.engine().flush();
  const TagsByExport before = read_exports(rig);
  wipe(rig, lost);
  EXPECT_FALSE(expect_honest(rig, before, repair_family(rig)));
  EXPECT_EQ(read_exports(rig).at({"after", ""}), before.at({"after", ""}));
}

TEST(VolumeRepair, ALostMapPageOverABaseShowsNoTrimmedBlockSilently) {
  Rig rig(family_geometry(), {}, make_sim_base(kFamilyBlocks, 20));
  scribble(rig, kMainDisk, 1);
  rig.snapshot("kept");
  scribble(rig, rig.clone("clone", ""), 2);
  scribble(rig, kMainDisk, 3);
  while (rig.engine().flatten_some()) continue;
  rig.checkpoint();
  const TagsByExport before = read_exports(rig);
  flip_bit(rig, rig.tables().pages.pointer_of({BlockMap::page_for(Lba{})}).place);
  expect_honest(rig, before, repair_family(rig));
}

TEST(VolumeCheck, NamesEveryViewThatSharesADamagedBlock) {
  Rig rig(family_geometry());
  const VolumeId origin = rig.create_volume("template", kFamilyBlocks);
  rig.write(0, 1, 10, origin);
  const VolumeId child = rig.clone("child", "template");
  const VolumeId healed = rig.clone("healed", "template");
  const Epoch point = rig.snapshot("before", child);
  const VolumeId grandchild = rig.clone("grandchild", "child");
  flip_bit(rig, rig.place_of(3, origin));
  for (const VolumeId volume : {child, healed}) rig.write(3, 2, 1, volume);
  rig.delete_volume("template");
  std::set<View> views;
  for (const auto& [view, blocks] : rig.check().damaged) views.insert(view);
  EXPECT_EQ(views, (std::set<View>{{child, point}, grandchild}));
  EXPECT_EQ(error_of([&] { rig.read(3, grandchild); }), EIO);
  EXPECT_EQ(rig.engine().damage().blocks, 1U);
}

TEST(VolumeCheck, FindsWrongCounts) {
  for (uint64_t VolumeItem::*count : {&VolumeItem::live_blocks, &VolumeItem::own_blocks, &VolumeItem::map_items}) {
    Rig rig(family_geometry());
    const VolumeId volume = rig.create_volume("a", kFamilyBlocks);
    rig.write(0, 1, 10, volume);
    ++(rig.tables().timelines.at(volume).*count);
    rig.checkpoint();
    EXPECT_EQ(rig.check().table_problems.size(), 1U);
    repair_family(rig);
  }
}

}  // namespace

}  // namespace logdisk

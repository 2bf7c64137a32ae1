// Feeds a damaged image to the parser that LOGDISK_FUZZ_PARSER names. Any Error is fine; a crash, a hang or
// a huge allocation is not. Each parser runs with little around it, for speed, and "whole" covers how they combine.
#include <algorithm>
#include <array>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <functional>
#include <iterator>
#include <stdexcept>
#include <string_view>
#include <tuple>
#include <vector>

#include "cleaner/cleaner.h"
#include "disk/open_image.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "engine/store/annex.h"
#include "engine/tables/tables.h"
#include "engine/tables/timelines.h"
#include "engine/tables/unneeded.h"
#include "recovery/check.h"
#include "recovery/create.h"
#include "recovery/header.h"
#include "recovery/rebuild.h"
#include "recovery/repair.h"
#include "recovery/roll_forward.h"
#include "recovery/summary_scan.h"
#include "testing/access.h"
#include "testing/patches.h"
#include "testing/rig.h"
#include "testing/sample.h"

namespace logdisk {
namespace {

void parse_header(SampleStore& store) {
  const Header header = read_header(store, "");
  find_header_damage(store, header);
  Tables(store, header.geometry, header.root(), kMiB).resolve(Epoch{1}, {37});
}

void parse_log(SampleStore& store) {
  SimClock clock;
  Annex annex;
  OpenImage(store, annex, clock, read_header(store, ""), {}, 1);
}

void parse_pages(SampleStore& store) {
  const Header header = read_header(store, "");
  Tables tables(store, header.geometry, header.root(), kMiB);
  const Lba end{header.geometry.disk_blocks};
  for (Lba lba = tables.skip_unmapped(kLive, {}, end); lba < end; lba = lba + 37) {
    const Pba place = tables.resolve(kLive, lba).place();
    if (!header.geometry.contains(place)) continue;
    tables.occupant(place);
    tables.apply({.kind = EntryKind::kZero, .lba = lba, .operand = 1});
  }
  tables.save_lists();
  tables.segments.save(tables.pages);
  tables.free_pairs.save(tables.pages);
}

void parse_trees(SampleStore& store) {
  const Header header = read_header(store, "");
  Tables tables(store, header.geometry, header.root(), kMiB);
  const std::vector<Version> versions = tables.versions.versions_in({}, {header.geometry.disk_blocks});
  for (size_t i = 0; i < versions.size(); i += i < 8 ? 1 : 64) {
    tables.resolve(versions[i].birth, versions[i].lba);
    tables.versions.erase({versions[i].lba, versions[i].death});
    tables.versions.put({.lba = versions[i].lba, .death = tables.main().epoch});
    tables.deaths.add(versions[i]);
  }
  for (const Deaths& item : tables.deaths.within({{4}, {12}}, {}, 16))
    tables.deaths.erase(TreeTraits<Deaths>::key(item));
  const std::vector<MapItem> items = tables.map.items_from({}, SIZE_MAX);
  for (size_t i = 0; i < items.size(); i += 16) {
    tables.resolve(volume_of(items[i].lba), block_of(items[i].lba) + 1);
    find_unneeded(tables, items[i].lba - items[i].lba.value % Timelines::kGroupBlocks);
    tables.map.erase(items[i].lba);
  }
}

void scan_store(SampleStore& store) {
  const SummaryScan scan = scan_summaries(store, read_header(store, ""), ignore_progress);
  std::ignore = scan.unbroken_since(scan.durable);
}

// As if every root were lost, and the scan had found only the summaries that were patched.
void parse_summaries(SampleStore& store) {
  static const SummaryScan all = [] {
    SampleStore sound;
    return scan_summaries(sound, read_header(sound, ""), ignore_progress);
  }();
  SummaryScan scan;
  std::ranges::copy_if(all.summaries, std::back_inserter(scan.summaries),
                       [&](const FoundSummary& summary) { return store.is_changed(summary.place); });
  const Header sound = read_header(store, "");
  RepairReport report;
  // A small disk keeps the recount short.
  const Geometry geometry{40, sound.geometry.segment_blocks, sound.geometry.segment_count};
  rebuild(store, blank_header(sound.superblock, geometry), scan, kMiB, report, [] {});
}

void open_and_use(SampleStore& store) {
  SimClock clock;
  Annex annex;
  OpenImage image(store, annex, clock, begin_recovery(store, ""), {.history = std::chrono::hours(1)}, 1);
  Engine& engine = image.engine;
  const bool clean = check(engine, image.checkpointer, ignore_progress).clean();
  std::vector<std::byte> data(8 * kBlockBytes);
  for (const Point& point : core_of(engine).tables.main().catalog.points())
    succeeds([&] { engine.read(point.epoch, 0, data); });
  succeeds([&] { engine.extents(kLive, 0, core_of(engine).geometry.disk_bytes(), 100); });
  image.activate();
  std::ranges::fill(data, std::byte{1});
  succeeds([&] { engine.write(100, data); });
  succeeds([&] {
    Lock lock(core_of(engine).mutex);
    image.snapshots.remove(lock, "3");
  });
  for (const VolumeId volume : engine.volumes().all()) {
    succeeds([&] { engine.read(volume, 0, data); });
    succeeds([&] { engine.zero(0, data.size(), volume); });
  }
  succeeds([&] {
    Lock lock(core_of(engine).mutex);
    image.volumes.remove(lock, "child");
  });
  for (int steps = 0; steps < 20 && image.maintain(Mood::kIdle); ++steps) continue;
  image.upgrade(ignore_progress);
  if (!clean) throw damaged("check says so");
}

void use_and_repair(SampleStore& store) {
  try {
    open_and_use(store);
  } catch (const Error&) {
    repair(store, "", kMiB, ignore_progress, [](const RepairReport& /*report*/) {});
    open_and_use(store);
    throw;
  }
}

struct Parser {
  std::string_view name;
  unsigned structures;
  void (*run)(SampleStore& store);
};

constexpr std::array kParsers{Parser{"header", kHeader, parse_header},
                              Parser{"log", kRecords, parse_log},
                              Parser{"pages", kInnerPages | kArrayPages, parse_pages},
                              Parser{"trees", kTreePages, parse_trees},
                              Parser{"scan", kRecords | kLeftovers, scan_store},
                              Parser{"summaries", kRecords | kLeftovers, parse_summaries},
                              Parser{"whole", kAllStructures, use_and_repair}};

const Parser& chosen_parser() {
  const char* name = getenv("LOGDISK_FUZZ_PARSER");  // NOLINT(concurrency-mt-unsafe): there is one thread
  const auto* found = std::ranges::find(kParsers, name != nullptr ? name : "whole", &Parser::name);
  if (found == kParsers.end()) throw std::invalid_argument("LOGDISK_FUZZ_PARSER names no parser");
  return *found;
}

}  // namespace
}  // namespace logdisk

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {  // NOLINT(readability-identifier-naming)
  using namespace logdisk;
  static const Parser& parser = chosen_parser();
  SampleStore store;
  // The empty input tests the harness: it recomputes every checksum and must still parse. Otherwise every input could
  // stop at the first checksum, unnoticed.
  if (size == 0) {
    for (Pba place; byte_offset(place) < store.size(); ++place) store.edit(place);
  }
  apply_patches(store, parser.structures, {data, size});
  if (!succeeds([&] { parser.run(store); }) && size == 0) std::abort();
  return 0;
}

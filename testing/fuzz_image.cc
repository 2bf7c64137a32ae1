// Opens, uses, checks and repairs a damaged image. Any Error is fine; a crash, a hang or a huge allocation is not.
//
// The input is a list of patches to the sample's structures. All checksums are then made valid again,
// so that the damage reaches the parsers.
#include <cstring>

#include "engine/writer.h"
#include "recovery/log_reader.h"
#include "recovery/repair.h"
#include "recovery/roll_forward.h"
#include "testing/rig.h"
#include "testing/sample.h"

namespace logdisk {
namespace {

// The sample's structures, in an order in which each comes before those that hold its checksum.
struct Structure {
  Pba place;
  Pba holder;  // The block that has its checksum, if any, and where in it.
  size_t holder_offset = 0;
  std::optional<uint32_t> page_seed;
};

void list_pages(SimStore& store, Pba holder, size_t offset, PageId first, unsigned level,
                std::vector<Structure>& list) {
  PagePointer pointer{};
  std::memcpy(&pointer, store.peek(holder).data() + offset, sizeof pointer);
  if (!pointer.place) return;
  for (size_t i = 0; level > 0 && i < kPerPage<PagePointer>; ++i) {
    list_pages(store, pointer.place, i * sizeof pointer, first + i * PageTree::pages_below(level - 1), level - 1, list);
  }
  list.push_back(
      {pointer.place, holder, offset + offsetof(PagePointer, checksum), PageTree::checksum_seed(level, first)});
}

std::vector<Structure> list_structures() {
  const std::unique_ptr<SimStore> store = copy_of_sample();
  std::vector<Structure> list;
  list_pages(*store, kRootPlaces[0], offsetof(Root, tree), {}, PageTree::kRootLevel, list);
  const std::vector<TailRecord> tail = read_tail(*store, read_header(*store, "")).records;
  for (size_t i = 0; i < tail.size(); ++i) {
    list.push_back({tail[i].position.place, i + 1 < tail.size() ? tail[i + 1].position.place : Pba{},
                    offsetof(Summary, position) + offsetof(LogPosition, link)});
  }
  list.push_back({kRootPlaces[0]});
  list.push_back({kSuperblockPlaces[0]});
  return list;
}

void apply_patches(SimStore& store, std::span<const uint8_t> input) {
  static const std::vector<Structure> structures = list_structures();
  // Five bytes each: which structure, an offset, whether to stay near the start, and the new byte.
  for (; input.size() >= 5; input = input.subspan(5)) {
    const size_t offset = (input[1] | input[2] << 8) % (input[3] % 4 == 0 ? kBlockBytes : 256);
    store.damage(structures[input[0] % structures.size()].place,
                 [&](Block& block) { block.bytes[offset] = std::byte{input[4]}; });
  }
  for (const Structure& structure : structures) {
    uint32_t checksum = 0;
    store.damage(structure.place, [&](Block& block) {
      const Seal was = block.as<Seal>();
      checksum = structure.page_seed ? crc32c(block.bytes, *structure.page_seed) : seal(block, was.magic, was.image_id);
    });
    if (!structure.holder) continue;
    store.damage(structure.holder, [&](Block& block) {
      std::memcpy(block.data() + structure.holder_offset, &checksum, sizeof checksum);
    });
  }
  store.damage(kRootPlaces[1], [&](Block& block) { block = store.peek(kRootPlaces[0]); });
  store.damage(kSuperblockPlaces[1], [&](Block& block) { block = store.peek(kSuperblockPlaces[0]); });
}

// Returns whether it got through.
bool attempt(const std::function<void()>& step) {
  try {
    step();
    return true;
  } catch (const Error&) {
    return false;
  }
}

bool open_and_use(SimStore& store) {
  return attempt([&] {
    SimClock clock;
    Volume volume(store, clock, begin_recovery(store, ""), {.history = std::chrono::hours(1)}, 1);
    Engine& engine = volume.engine;
    const bool clean = check(engine, volume.checkpointer, ignore_progress).clean();
    std::vector<std::byte> data(8 * kBlockBytes);
    for (const Point& point : engine.tables.catalog.points()) attempt([&] { read(engine, point.epoch, 0, data); });
    attempt([&] { extents(engine, kLive, 0, engine.geometry.disk_bytes(), 100); });
    volume.activate();
    std::ranges::fill(data, std::byte{1});
    attempt([&] { write(engine, 100, data); });
    for (int steps = 0; steps < 20 && volume.maintain(Mood::kIdle); ++steps) continue;
    if (!clean) throw damaged("check says so");
  });
}

}  // namespace
}  // namespace logdisk

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {  // NOLINT(readability-identifier-naming)
  using namespace logdisk;
  const std::unique_ptr<SimStore> store = copy_of_sample();
  apply_patches(*store, {data, size});
  const bool sound = open_and_use(*store);
  // Otherwise every input would stop at the first checksum, and nobody would notice.
  if (size == 0 && !sound) std::abort();
  if (!sound && attempt([&] { repair(*store, "", kMiB, ignore_progress); })) open_and_use(*store);
  return 0;
}

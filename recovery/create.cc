#include "recovery/create.h"

#include <cerrno>
#include <cstdint>
#include <random>

#include "engine/base/block.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/demand.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/recovery_access.h"
#include "engine/store/store.h"
#include "engine/tables/segments.h"
#include "engine/tables/tables.h"
#include "recovery/checkpointer.h"

namespace logdisk {

void format_store(Store& store, const Geometry& geometry, uint64_t image_id, const BaseItem& base) {
  Block superblock{};
  superblock.as<Superblock>() = {.block_bytes = kBlockBytes, .segment_blocks = geometry.segment_blocks};
  seal(superblock, kSuperblockMagic, image_id);
  if (!store.allocate(0, byte_offset(geometry.start_of(geometry.first_segment() + 1)))) {
    throw Error(ENOSPC, "the host has no room for the image; free some space");
  }

  Header header = blank_header(superblock, geometry);
  header.root_block.as<Root>().base = base;
  Clock clock;
  NoBackground background;
  Engine engine(store, clock, background, geometry, header.root(), {.cache_bytes = kMiB});
  {
    const Lock lock(engine.mutex());
    Tables& tables = RecoveryAccess(engine).tables();
    tables.segments.keep_for_tables(geometry.first_segment());
    tables.free_pairs.add_from(geometry.spare_root() + 1);
  }
  start_log(engine, header, Sequence{1}, {});
  for (const Pba place : kSuperblockPlaces) store.write_block(place, superblock);
  store.sync();
}

uint64_t random_number() {
  std::random_device source;
  return uint64_t{source()} << 32 | source();
}

void NoBackground::make_room(Lock& /*lock*/, const Demand& /*demand*/) { throw Error(ENOSPC, "the store is full"); }

Header blank_header(const Block& superblock, const Geometry& geometry) {
  Header header{superblock, {}, geometry};
  header.root_block.as<Root>() = {.seal = superblock.as<Seal>(), .totals = {.epoch = {1}}};
  return header;
}

void start_log(Engine& owner, const Header& header, Sequence first, Run run) {
  RecoveryAccess engine(owner);
  Lock lock(engine.mutex());
  Segments& segments = engine.tables().segments;
  segments.settle({}, first);
  segments.provision(engine.store(), 2);
  engine.resume_log({.place = engine.geometry().start_of(segments.take()), .sequence = first, .next = segments.take()},
                    {}, run);
  lock.unlock();
  Checkpointer(owner, header).run_if([] { return true; });
}

}  // namespace logdisk

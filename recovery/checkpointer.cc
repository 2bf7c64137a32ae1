#include "recovery/checkpointer.h"

#include <algorithm>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "engine/base/at_exit.h"
#include "engine/base/block.h"
#include "engine/base/engine_lock.h"
#include "engine/base/mutex.h"
#include "engine/base/sizes.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/store.h"
#include "engine/tables/free_pairs.h"
#include "engine/tables/page_tree.h"
#include "engine/tables/page_walk.h"
#include "engine/tables/tables.h"
#include "recovery/log_reader.h"

namespace logdisk {

Checkpointer::Checkpointer(Engine& engine, const Header& header)
    : engine_(engine),
      format_version_(header.format_version()),
      first_superblock_(header.superblock),
      header_(header) {}

void Checkpointer::mend() {
  const MutexLock turn(mutex_);
  if (mended_) return;
  Lock lock(engine_.mutex());
  const std::vector<Transfer> inherited = engine_.inheritance().transfers();
  bool wrote = !inherited.empty();
  engine_.change_store(lock, [&, end = engine_.log().position()](Store& store) REQUIRES(mutex_) {
    if (!inherited.empty()) store.write(inherited, WriteMode::kPlain);
    wrote |= mend_header(store, header_);
    wrote |= erase_torn_record(store, end);
  });
  if (wrote) engine_.flush_store(lock);
  engine_.inheritance() = {};
  raise_format_version(header_, [&](Pba place, Block& superblock) REQUIRES(engine_lock) {
    engine_.change_store(lock, [&](Store& store) { store.write_block(place, superblock); });
    engine_.flush_store(lock);
  });
  format_version_ = header_.format_version();
  mended_ = true;
}

void Checkpointer::stage_in(std::unique_ptr<SharedMemory> memory) {
  const MutexLock turn(mutex_);
  const Lock lock(engine_.mutex());
  engine_.staging().share(std::move(memory), engine_.log().appended(), header_.root().number);
}

void Checkpointer::save_lineage(const Lineage& lineage) {
  const MutexLock turn(mutex_);
  Lock lock(engine_.mutex());
  Header next = header_;
  Root& root = next.root_block.as<Root>();
  ++root.number;
  root.lineage = lineage;
  // The root keeps its format version, which says how to read the rest of it.
  seal(next.root_block, kRootMagic, engine_.image_id(), root.seal.version);
  engine_.or_fail([&]() REQUIRES(mutex_, engine_lock) { write_roots(lock, next); });
}

bool Checkpointer::run_if(const std::function<bool()>& wanted) {
  const MutexLock turn(mutex_);
  Lock lock(engine_.mutex());
  if (!wanted()) return false;
  run(lock, engine_.geometry());
  return true;
}

bool Checkpointer::run_if_changed() {
  return run_if([&]() REQUIRES(mutex_, engine_lock) {
    return engine_.log().appended() >= header_.root().log.sequence || engine_.tables().pages.dirty_pages() > 0;
  });
}

bool Checkpointer::has_unsaved_damage() {
  const MutexLock turn(mutex_);
  const Lock lock(engine_.mutex());
  return engine_.tables().damage.list() != header_.root().damage;
}

void Checkpointer::grow(const SizeRequest& request) {
  const MutexLock turn(mutex_);
  const Geometry grown = plan_growth(header_.geometry, request);
  engine_.store().grow(grown.store_bytes());
  Lock lock(engine_.mutex());
  run(lock, grown);
  engine_.grow_to(grown);
}

bool Checkpointer::shrink_tables(uint64_t least_segments) {
  const MutexLock turn(mutex_);
  Lock lock(engine_.mutex());
  Tables& tables = engine_.tables();
  const auto surplus = [&]() REQUIRES(mutex_, engine_lock) {
    stubborn_segments_ = std::min(stubborn_segments_, engine_.room().surplus_table_segments());
    return engine_.room().surplus_table_segments() - stubborn_segments_;
  };
  if (surplus() < least_segments) return false;
  const uint64_t before = tables.segments.table_count();
  if (tables.pages.dirty_pages() > 0) run(lock, engine_.geometry());
  if (surplus() > 0) {
    const AtExit done([&] { tables.free_pairs.vacate(0); });
    vacate(lock, tables.free_pairs.vacate(surplus()));
    // The checkpoint that moves the pages frees their pairs, and the next one records the empty segments.
    run(lock, engine_.geometry());
    stubborn_segments_ = engine_.room().surplus_table_segments();
  }
  return tables.segments.table_count() < before;
}

void Checkpointer::vacate(Lock& lock, const std::set<SegmentId>& segments) {
  Tables& tables = engine_.tables();
  if (std::ranges::all_of(segments, [&](SegmentId id) { return tables.free_pairs.is_empty(id); })) return;
  const auto lies_there = [&](const PagePointer& page) REQUIRES(engine_lock) {
    return segments.contains(engine_.geometry().segment_of(page.place));
  };
  const auto rehome = [&](NodeId id) REQUIRES(engine_lock) {
    if (engine_.room().segments_owed(1) > 0) return;
    tables.pages.rehome(id, [&](Pba place) { tables.free_pairs.release(place); });
  };
  change_pages(tables.pages, lock, lies_there, rehome, [&]() REQUIRES(mutex_, engine_lock) {
    // We hold mutex_, so no other thread can write a checkpoint that falls due.
    if (engine_.checkpoint_due()) run(lock, engine_.geometry());
    engine_.yield(lock);
  });
  run(lock, engine_.geometry());
}

std::vector<std::string> Checkpointer::header_damage() {
  // A checkpoint may wait for the store without limit, and can only make a sound header look damaged. So wait for it
  // only to confirm damage.
  Lock lock(engine_.mutex());
  const Header header{first_superblock_, {}, engine_.geometry()};
  lock.unlock();
  if (find_header_damage(engine_.store(), header).empty()) return {};
  const MutexLock turn(mutex_);
  return find_header_damage(engine_.store(), header_);
}

void Checkpointer::run(Lock& lock, const Geometry& geometry) {
  engine_.seal_log();
  // If a page cannot be read or no segment is free, the next attempt goes on from where this one stopped.
  engine_.or_fail_without_memory([&]() REQUIRES(mutex_, engine_lock) { save_tables(); });
  engine_.or_fail([&]() REQUIRES(mutex_, engine_lock) { write(lock, geometry); });
}

// Copies the volumes, the points, the segment counts and the free pairs into their pages, and finds places for all new
// pages.
void Checkpointer::save_tables() {
  Tables& tables = engine_.tables();
  FreePairs& pairs = tables.free_pairs;
  const Geometry& geometry = engine_.geometry();
  tables.save_lists();
  pairs.save(tables.pages);
  tables.pages.drop_empty([&](Pba place) { pairs.release(place); });
  tables.versions.on_checkpoint();
  tables.deaths.on_checkpoint();
  tables.map.tree.on_checkpoint();
  while (engine_.room().segments_owed(geometry.pairs_per_segment()) == 0) {
    const std::optional<SegmentId> empty = pairs.take_empty_segment();
    if (!empty) break;
    tables.segments.take_from_tables(leaving_.emplace_back(*empty));
  }
  // Taking pairs and segments changes their tables, which may need new pages in turn.
  for (;;) {
    tables.segments.save(tables.pages);
    pairs.save(tables.pages);
    const uint64_t wanted = tables.pages.unplaced_pages();
    if (pairs.set_aside_count() == wanted) break;
    while (pairs.count() < wanted) {
      tables.segments.provision(engine_.store(), 1);
      pairs.add_from(geometry.start_of(tables.segments.take_for_tables()));
    }
    pairs.set_aside(wanted);
  }
  tables.pages.rewrite(PageTree::kRoot);
}

void Checkpointer::write(Lock& lock, const Geometry& geometry) {
  Tables& tables = engine_.tables();
  PageTree::Frozen frozen = tables.pages.freeze([&] { return tables.free_pairs.take(); });
  Header next{header_.superblock, {}, geometry};
  Root& root = next.root_block.as<Root>() = describe(geometry);
  engine_.begin_checkpoint();

  engine_.interleave(lock);
  engine_.change_store(lock, [&](Store& store) { frozen.write(store, engine_.image_id()); });
  engine_.flush_store(lock);
  root.tree = frozen.root();
  seal(next.root_block, kRootMagic, engine_.image_id());
  write_roots(lock, next);

  tables.pages.commit(frozen);
  tables.free_pairs.on_checkpoint();
  tables.segments.on_checkpoint(root.log.sequence);
  for (const SegmentId id : std::exchange(leaving_, {})) tables.segments.close(id);
  tables.segments.on_durable(engine_.log().durable());
  engine_.finish_checkpoint((frozen.size() + kRootPlaces.size() + 1) * kBlockBytes);
}

void Checkpointer::write_roots(Lock& lock, Header& next) {
  for (const Pba place : kRootPlaces) {
    engine_.interleave(lock);
    engine_.change_store(lock, [&](Store& store) {
      store.write_block(place, next.root_block);
      if (place == kRootPlaces.back()) store.write_block(next.geometry.spare_root(), next.root_block);
    });
    engine_.flush_store(lock);
  }
  header_ = next;
  engine_.staging().note_checkpoint(header_.root().number);
}

Root Checkpointer::describe(const Geometry& geometry) const {
  const Tables& tables = engine_.tables();
  Root root{.number = header_.root().number + 1,
            .disk_size = geometry.disk_size(),
            .segment_count = geometry.segment_count,
            .touched_segments = tables.segments.touched(),
            .log = engine_.log().position(),
            .run_number = engine_.log().run().number,
            .lineage = header_.root().lineage};
  tables.describe(root);
  return root;
}

}  // namespace logdisk

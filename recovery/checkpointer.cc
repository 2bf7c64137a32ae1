#include "recovery/checkpointer.h"

#include "engine/error.h"
#include "recovery/log_reader.h"

namespace logdisk {

Checkpointer::Checkpointer(Engine& engine, const Header& header) : engine_(engine), header_(header) {
  const Pba next = header.root().next_pair;
  if (!next) return;
  if (engine.tables.segments[engine.geometry.segment_of(next)].state != Segment::State::kTables) {
    throw damaged("the checkpoint root contradicts the segment table");
  }
  pairs_.push_back(next);
  engine.free_pairs = engine.geometry.blocks_left(engine.geometry.twin_of(next));
}

void Checkpointer::mend() {
  const Lock turn(mutex_);
  if (mended_) return;
  Lock lock(engine_.mutex);
  bool wrote = false;
  engine_.change_store(lock, [&, end = engine_.log.position()] {
    wrote = mend_header(engine_.store, header_);
    wrote |= erase_torn_record(engine_.store, end);
  });
  if (wrote) engine_.log.flush_store(lock);
  mended_ = true;
}

bool Checkpointer::run_if(const std::function<bool()>& wanted) {
  const Lock turn(mutex_);
  Lock lock(engine_.mutex);
  if (!wanted()) return false;
  run(lock, engine_.geometry);
  return true;
}

bool Checkpointer::run_if_changed() {
  return run_if([&] { return engine_.log.appended() >= header_.root().log.sequence; });
}

void Checkpointer::grow(const SizeRequest& request) {
  const Lock turn(mutex_);
  const Geometry grown = plan_growth(header_.geometry, request);
  engine_.store.grow(grown.store_bytes());
  Lock lock(engine_.mutex);
  run(lock, grown);
  engine_.geometry.disk_blocks = grown.disk_blocks;
  engine_.geometry.segment_count = grown.segment_count;
}

std::vector<std::string> Checkpointer::header_damage() {
  const Lock turn(mutex_);
  return find_header_damage(engine_.store, header_);
}

void Checkpointer::run(Lock& lock, const Geometry& geometry) {
  LogWriter& log = engine_.log;
  Tables& tables = engine_.tables;
  log.throw_if_failed();
  log.seal();
  log.close_filled();
  reserve_pairs();
  PageTree::Frozen frozen = tables.pages.freeze([&] { return take_pair(); });
  Header next{header_.superblock, {}, geometry};
  Root& root = next.root_block.as<Root>() = describe(geometry);
  engine_.schedule.begin();

  engine_.interleave(lock);
  engine_.change_store(lock, [&] { frozen.write(engine_.store); });
  log.flush_store(lock);
  root.tree = frozen.root();
  seal(next.root_block, kRootMagic, engine_.image_id);
  for (const Pba place : kRootPlaces) {
    engine_.interleave(lock);
    engine_.change_store(lock, [&] {
      engine_.store.write_block(place, next.root_block);
      if (place == kRootPlaces.back()) engine_.store.write_block(geometry.spare_root(), next.root_block);
    });
    log.flush_store(lock);
  }

  header_ = next;
  tables.pages.commit(frozen);
  tables.segments.on_checkpoint(root.log.sequence);
  tables.segments.on_durable(log.durable());
  engine_.schedule.finish();
  ++engine_.counters.checkpoints;
  engine_.counters.checkpoint_written += (frozen.size() + kRootPlaces.size() + 1) * kBlockBytes;
}

void Checkpointer::reserve_pairs() {
  Tables& tables = engine_.tables;
  tables.catalog.save(tables.pages);
  tables.pages.edit(page_of(Table::kSegments, 0));
  // Taking a segment changes the segment table, which may itself need a new page.
  for (tables.segments.save(tables.pages); engine_.free_pairs < tables.pages.unplaced_pages();
       tables.segments.save(tables.pages)) {
    tables.segments.provision(engine_.store, 1);
    pairs_.push_back(engine_.geometry.start_of(tables.segments.take_for_tables()));
    engine_.free_pairs += engine_.geometry.pairs_per_segment();
  }
}

Pba Checkpointer::take_pair() {
  const Pba place = pairs_.front();
  --engine_.free_pairs;
  if (engine_.geometry.twin_of(++pairs_.front()) < place + 1) pairs_.pop_front();
  return place;
}

Root Checkpointer::describe(const Geometry& geometry) const {
  const Tables& tables = engine_.tables;
  return {.number = header_.root().number + 1,
          .disk_blocks = geometry.disk_blocks,
          .segment_count = geometry.segment_count,
          .touched_segments = tables.segments.touched(),
          .log = engine_.log.position(),
          .next_pair = pairs_.empty() ? Pba{} : pairs_.front(),
          .point_count = static_cast<uint32_t>(tables.catalog.points().size()),
          .run_number = engine_.log.run().number,
          .versions = tables.versions.head(),
          .totals = tables.totals};
}

}  // namespace logdisk

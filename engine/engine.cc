#include "engine/engine.h"

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <exception>
#include <memory>
#include <string>
#include <vector>

#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/core.h"
#include "engine/demand.h"
#include "engine/figures.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/log/committer.h"
#include "engine/log/group_commit.h"
#include "engine/log/log_writer.h"
#include "engine/store/base.h"
#include "engine/store/store.h"
#include "engine/tables/segments.h"
#include "engine/tables/tables.h"

namespace logdisk {

Engine::Engine(Store& store, Clock& clock, Background& background, const Geometry& geometry, const Root& root,
               const EngineOptions& options)
    : core_(std::make_unique<Core>(store, clock, background, geometry, root, options)),
      points_(*core_),
      volumes_(*core_),
      rollback_(*core_),
      cuts_(*core_, points_) {}

Engine::~Engine() = default;

void Engine::flush() {
  Lock lock(core_->mutex);
  if (has_inheritance()) throw Error(EIO, "the last server's writes cannot be stored; see `logdisk status`");
  core_->log.flush_for_client(lock);
}

void Engine::hold_up_writer(Duration time) {
  core_->clock.sleep(time);
  const Lock lock(core_->mutex);
  core_->counters.waited += time;
}

EngineMutex& Engine::mutex() { return core_->mutex; }
bool Engine::admit(Lock& lock, const Demand& demand) { return core_->admit(lock, demand); }
Shortage Engine::shortage(const Demand& demand) { return core_->shortage(demand); }
void Engine::flush_now(Lock& lock) { core_->log.flush(lock); }
void Engine::throw_if_failed() const { core_->log.throw_if_failed(); }
void Engine::stop_writes(const std::exception& cause) { core_->log.fail(cause); }

bool Engine::allocate_parts_in_use() {
  Store& store = core_->store;
  const auto allocate = [&](const Transfer& part) { return store.allocate(part.offset, part.bytes); };
  return core_->tables.segments.provision_in_use(store) &&
         std::ranges::all_of(core_->log.inheritance.transfers(), allocate);
}

Geometry Engine::geometry() const { return core_->geometry; }

Space Engine::space() const {
  const Sums& totals = core_->tables.totals;
  const Segments& segments = core_->tables.segments;
  return {.live_blocks = totals.live_blocks,
          .used_blocks = segments.used_blocks(),
          .capacity_blocks = core_->room.capacity_blocks(),
          .garbage_blocks = segments.victims().garbage_blocks(),
          .crc_blocks = totals.crc_blocks,
          .written_blocks = totals.clock,
          .header_segments = core_->geometry.first_segment().value,
          .table_segments = segments.table_count(),
          .surplus_table_segments = core_->room.surplus_table_segments(),
          .touched_segments = segments.touched(),
          .free_segments = segments.free_count(),
          .available_segments = segments.available_count(),
          .dying_segments = segments.dying_count(),
          .recent_segments = segments.recent().size(),
          .stuck_segments = segments.stuck_count(),
          .host_full = segments.host_full()};
}

Traffic Engine::traffic() const {
  const Counters& counters = core_->counters;
  const LogWriter::Stats& stats = core_->log.stats();
  return {.client_bytes = counters.client_written,
          .log_bytes = stats.batch_bytes,
          .padding_bytes = stats.padding_bytes,
          .cleaner_bytes = counters.cleaner_written,
          .checkpoint_bytes = counters.checkpoint_written,
          .hole_bytes = stats.filling_holes.blocks * kBlockBytes,
          .batches = stats.batches,
          .syncs = stats.syncs,
          .checkpoints = counters.checkpoints,
          .early_reads = counters.early_reads,
          .bad_blocks = counters.bad_blocks,
          .healed_blocks = counters.healed_blocks,
          .waited = counters.waited};
}

Commits Engine::commits() const {
  const Committer& committer = core_->log.committer;
  return {.active = committer.is_active(),
          .failure = committer.failure(),
          .used_bytes = committer.used_blocks() * kBlockBytes,
          .lag = committer.lag(),
          .count = committer.stats().commits,
          .written_bytes = committer.stats().written_blocks * kBlockBytes,
          .passed_on = committer.stats().passed_on};
}

bool Engine::log_device_failed() const { return !core_->log.committer.failure().empty(); }

Damage Engine::damage() const {
  const DamageList& list = core_->tables.damage.list();
  return {list.count, list.more != 0, list.tables != 0};
}

const BaseItem& Engine::base_item() const { return core_->tables.timelines.base; }

std::shared_ptr<Base> Engine::base() const { return base_item().size.blocks > 0 ? core_->base : nullptr; }

uint16_t Engine::repairs() const { return core_->tables.totals.repairs; }
uint16_t Engine::rollbacks() const { return static_cast<uint16_t>(core_->tables.main().rollbacks); }
LogPosition Engine::log_end() const { return core_->log.position(); }
bool Engine::staging_is_shared() const { return core_->log.staging.outlives_process(); }
uint64_t Engine::inherited_bytes() const { return core_->log.inheritance.blocks.size() * kBlockBytes; }

std::vector<SegmentGroup> Engine::segment_groups(uint64_t group_segments) const {
  const Geometry& sizes = core_->geometry;
  std::vector<SegmentGroup> groups;
  for (SegmentId id = sizes.first_segment(); sizes.contains(id); ++id) {
    if ((id - sizes.first_segment()) % group_segments == 0) groups.emplace_back();
    const Segment segment = core_->tables.segments[id];
    groups.back().data_segments += segment.state == Segment::State::kTables ? 0 : 1;
    groups.back().free_segments += segment.state <= Segment::State::kReady ? 1 : 0;
    groups.back().used_blocks += segment.used;
  }
  return groups;
}

uint64_t Engine::cached_bytes() const {
  return (core_->tables.pages.cached_pages() + core_->tables.blocks.size()) * kBlockBytes;
}

const std::string& Engine::failure() const { return core_->log.failure(); }
bool Engine::checkpoint_due() const { return core_->checkpoint_due(); }
bool Engine::checkpoint_overdue() const { return core_->schedule.overdue(); }
uint64_t Engine::image_id() const { return core_->image_id; }
bool Engine::writable() const { return core_->store.writable(); }
uint64_t Engine::host_bytes() const { return core_->store.host_bytes(); }
Clock& Engine::clock() { return core_->clock; }
Doorbells& Engine::bells() { return core_->bells; }

}  // namespace logdisk

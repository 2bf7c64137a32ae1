#include "disk/lineage_keeper.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <memory>
#include <span>
#include <utility>

#include "engine/base/logging.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "recovery/log_device_keeper.h"

namespace logdisk {
namespace {

// The token of a lineage that begins at an opening. It is the same at each opening until the image changes, since a
// server that only reads cannot save it. A client cannot work out the image's id from it, as it does not know the root.
uint64_t token_after(uint64_t token, const Header& header, const LogPosition& end, uint64_t store_id) {
  const Seal& root = header.root().seal;
  const std::array<uint64_t, 7> facts{
      token, root.image_id, root.checksum_low, header.root().number, end.sequence.value, end.link_nonce, store_id};
  return hash_of(std::as_bytes(std::span(facts))) | 1;
}

uint64_t volumes_token_for(uint64_t token) { return hash_of(std::as_bytes(std::span(&token, 1))) | 1; }

bool is_older_copy(const Lineage& lineage, Annex& annex) {
  return std::ranges::any_of(std::array{lineage.token, lineage.volumes_token}, [&](uint64_t token) {
    const uint32_t latest = annex.witnessed(token);
    return latest != 0 && std::ranges::count(lineage.openings, latest) == 0;
  });
}

}  // namespace

std::string_view describe(Break cause) {
  switch (cause) {
    case Break::kUncleanStop:
      return "acknowledged writes may have been lost, as in a power cut or a takeover of the image";
    case Break::kRollback: return "the disk was rolled back";
    case Break::kCopy: return "the image was replaced by a copy, or moved";
    case Break::kRepair: return "the image was repaired";
    case Break::kTakeover: return "another client took the disk over";
    case Break::kNone: break;
  }
  return "this is another disk, or the image was made anew";
}

LineageKeeper::LineageKeeper(Engine& engine, Checkpointer& checkpointer, Annex& annex, LogDeviceKeeper& log_device,
                             const Header& header, bool whole, uint64_t seed)
    : engine_(engine),
      checkpointer_(checkpointer),
      whole_(whole),
      log_device_(log_device),
      annex_(annex),
      random_(seed),
      now_(header.root().lineage),
      saved_(now_) {
  const Lock engine_held(engine.mutex());
  const MutexLock lock(mutex_);
  const Lineage present{.store = annex.store_id(), .rollbacks = engine.rollbacks(), .repairs = engine.repairs()};
  const auto begin_anew = [&](Break cause) REQUIRES(mutex_, engine_lock) {
    const uint64_t token = token_after(now_.token, header, engine.log_end(), present.store);
    const Lineage ended = std::exchange(now_, present);
    now_.token = token;
    now_.cause = cause;
    // The main disk's rollback takes nothing from the other volumes.
    now_.volumes_token = cause == Break::kRollback ? ended.volumes_token : volumes_token_for(token);
    if (cause == Break::kRollback) now_.openings = ended.openings;
  };
  if (now_.token == 0) begin_anew(Break::kNone);
  if (const Break cause = find_break(present); cause != Break::kNone) begin_anew(cause);
  if (now_.volumes_token == 0) now_.volumes_token = volumes_token_for(now_.token);
  // A copy that is put back twice would otherwise get the same new token twice.
  while (is_older_copy(now_, annex)) begin_anew(Break::kCopy);
}

Break LineageKeeper::find_break(const Lineage& present) const {
  if (now_.store != present.store) return Break::kCopy;
  if (now_.repairs != present.repairs) return Break::kRepair;
  if (!whole_) return Break::kUncleanStop;
  return now_.rollbacks != present.rollbacks ? Break::kRollback : Break::kNone;
}

Lineage LineageKeeper::now() const {
  const MutexLock lock(mutex_);
  return now_;
}

void LineageKeeper::set_holder(const Holder& holder) {
  const MutexLock lock(mutex_);
  now_.holder = holder;
}

void LineageKeeper::renew(Break cause, const Holder& holder) {
  const MutexLock lock(mutex_);
  begin(cause, holder);
}

void LineageKeeper::note_rollback() {
  const MutexLock lock(mutex_);
  now_.rollbacks = engine_.rollbacks();
  begin(Break::kRollback, {});
}

void LineageKeeper::begin(Break cause, const Holder& holder) {
  now_.token = random_() | 1;
  now_.cause = cause;
  now_.holder = holder;
}

void LineageKeeper::open(bool with_clients) {
  const MutexLock turn(turn_);
  if (stage_ != Stage::kUnopened) return;
  if (!whole_ && !log_device_.gave_up()) {
    log(LogLevel::kWarning,
        "the image's last server did not stop cleanly, and its staged writes are gone, or are another user's or in "
        "another LOGDISK_STAGING; writes that were not flushed may be lost, so its clients must mount afresh");
  }
  uint64_t id = 0;
  uint32_t user = 0;
  std::unique_ptr<SharedMemory> memory;
  if (with_clients) {
    {
      const MutexLock lock(mutex_);
      id = random_() | 1;
    }
    const MutexLock annex_held(annex_mutex_);
    user = annex_.user();
    memory = annex_.create_memory(id);
  }
  if (memory) checkpointer_.stage_in(std::move(memory));
  {
    const MutexLock lock(mutex_);
    now_.staging = id;
    now_.user = user;
    now_.log_device = {};
    if (with_clients) {
      std::shift_right(now_.openings.begin(), now_.openings.end(), 1);
      now_.openings.front() = static_cast<uint32_t>(id);
    }
  }
  // The last server's memory stays until the root names ours, so that a crash in between loses nothing either.
  write_root();
  save_log_device(log_device_.claim(engine_, id));
  stage_ = Stage::kOpen;
  const MutexLock annex_held(annex_mutex_);
  annex_.remove_memory(id);
}

void LineageKeeper::save() {
  if (is_saved()) return;
  const MutexLock turn(turn_);
  write_root();
}

void LineageKeeper::drop_log_device() {
  const MutexLock turn(turn_);
  save_log_device({});
}

void LineageKeeper::save_log_device(const LogDeviceName& name) {
  {
    const MutexLock lock(mutex_);
    now_.log_device = name;
  }
  write_root();
}

void LineageKeeper::close() {
  const MutexLock turn(turn_);
  if (std::exchange(stage_, Stage::kClosed) != Stage::kOpen) {
    // The device may have a claim that is left over from an earlier server.
    if (!names_log_device()) log_device_.release();
    return;
  }
  {
    const MutexLock lock(mutex_);
    now_.staging = 0;
    now_.user = 0;
    now_.log_device = {};
  }
  write_root();
  log_device_.release();
  const MutexLock annex_held(annex_mutex_);
  annex_.remove_memory(0);
}

bool LineageKeeper::is_saved() const {
  const MutexLock lock(mutex_);
  return now_ == saved_;
}

bool LineageKeeper::names_log_device() const {
  const MutexLock lock(mutex_);
  return saved_.log_device.claim != 0;
}

void LineageKeeper::note_resuming_client(VolumeId volume) {
  const MutexLock annex_held(annex_mutex_);
  if (!std::exchange(volume == kMainDisk ? main_disk_resumes_ : volumes_resume_, true)) write_witness();
}

void LineageKeeper::write_root() {
  if (is_saved()) return;
  const Lineage lineage = now();
  checkpointer_.save_lineage(lineage);
  {
    const MutexLock lock(mutex_);
    saved_ = lineage;
  }
  const MutexLock annex_held(annex_mutex_);
  write_witness();
}

// The witness follows the root, or a crash between the two would look like an older copy.
void LineageKeeper::write_witness() {
  MutexLock lock(mutex_);
  const Lineage saved = saved_;
  const Lineage present = now_;
  const MutexUnlocked unlocked(mutex_);
  const uint32_t opening = saved.openings.front();
  const auto update = [&](uint64_t token, uint64_t present_token, bool resumes) REQUIRES(annex_mutex_) {
    const uint32_t witnessed = annex_.witnessed(token);
    if (token == present_token && opening != witnessed && (resumes || witnessed != 0)) annex_.witness(token, opening);
  };
  update(saved.token, present.token, main_disk_resumes_);
  update(saved.volumes_token, present.volumes_token, volumes_resume_);
}

}  // namespace logdisk

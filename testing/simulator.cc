#include "testing/simulator.h"

#include <fmt/core.h>

#include <exception>
#include <memory>
#include <optional>
#include <span>
#include <stdexcept>
#include <utility>
#include <vector>

#include "disk/open_image.h"
#include "disk/tenures.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "engine/format/volume_format.h"
#include "recovery/check.h"
#include "recovery/roll_forward.h"
#include "testing/access.h"
#include "testing/ending.h"
#include "testing/model.h"
#include "testing/random.h"
#include "testing/rig.h"
#include "testing/seams.h"
#include "testing/sim_store.h"
#include "testing/workload.h"

namespace logdisk {
namespace {

class Simulation {
 public:
  Simulation(uint64_t seed, Tally& tally, const Habits& habits = {})
      : random_(seed), tally_(tally), workload_(random_, tally, habits), rig_(workload_.rig()) {}

  void run(uint64_t crashes) {
    for (uint64_t done = 0; done < crashes;) {
      if (workload_.has_log_device()) {
        arm_log_device(12);
        if (random_.one_in(10)) done += stop_and_recover();
      }
      // Now and then a long quiet stretch, in which the cleaner reaches its steady state.
      const uint64_t changes = random_.below(random_.one_in(100) ? 1500 : random_.one_in(4) ? 60 : 12);
      const bool fault_only = random_.one_in(12);
      rig_.store.fail_after(changes, !fault_only);
      while (!rig_.store.has_failed()) workload_.step();
      // After a failed write the store works again, but the engine must treat the error as fatal.
      for (int i = 0; fault_only && i < 8; ++i) workload_.step();
      ++tally_[fault_only ? "sticky failures" : "crashes in " + workload_.last_activity()];
      done += recover(fault_only, random_.one_in(16));
    }
  }

  void run_without_faults() {
    for (int round = 0; round < 60; ++round) {
      take_steps(random_.below(100));
      verify_now();
      if (!random_.one_in(4)) continue;
      workload_.before_close();
      const Lineage last = rig_.image().lineage.now();
      // Only without the memory does recovery read a log device.
      const bool keep_memory = !workload_.has_log_device() || random_.one_in(2);
      const bool shared = keep_memory && rig_.engine().staging_is_shared();
      keep_memory ? rig_.kill() : rig_.close();
      workload_.choose_settings();
      open(last.log_device.claim != 0, false);
      verify_lineage(last, shared);
      verify(true);
    }
  }

  void run_to_ending() {
    run(10);
    rig_.store.host_limit_bytes.reset();
    workload_.hoard();
    verify_now();
    require_no_dead_end(rig_);
    ++tally_["endings"];
  }

  // Returns false if the scenario ended before the fault struck.
  bool run_short(Fault fault, uint64_t place) {
    take_steps(150);
    arm(fault, place);
    const auto struck = [&, before = workload_.passing_faults()] {
      return rig_.store.has_failed() || workload_.passing_faults() != before ||
             (fault == Fault::kLogWrite && rig_.engine().log_device_failed());
    };
    // A step makes about a hundred allocations, so memory faults get fewer steps.
    for (int i = 0; i < (fault == Fault::kMemory ? 12 : 40) && !struck(); ++i) workload_.step();
    if (!struck()) {
      workload_.end_passing_faults();
      return false;
    }
    if (fault == Fault::kCrash || fault == Fault::kLogCrash) return recover(true, true) > 0;

    workload_.end_passing_faults();
    if (rig_.core().log.failure().empty()) {
      carry_on();
    } else if (fault == Fault::kWrite || fault == Fault::kMemory) {
      restart_after_failure();
    } else {
      throw std::logic_error("a passing fault stuck: " + rig_.core().log.failure());
    }
    require_no_dead_end(rig_);
    return true;
  }

 private:
  void take_steps(uint64_t steps) {
    for (; steps > 0; --steps) workload_.step();
  }

  void arm(Fault fault, uint64_t place) {
    switch (fault) {
      case Fault::kCrash:
      case Fault::kWrite: return rig_.store.fail_after(place, fault == Fault::kCrash);
      case Fault::kRead: return rig_.store.fail_reads_after(place, 1);
      case Fault::kOutage: return rig_.store.fail_reads_after(place, UINT64_MAX);
      case Fault::kHostSpace: return rig_.store.fail_allocate_after(place);
      case Fault::kMemory: return fail_allocation_after(place);
      case Fault::kLogCrash:
      case Fault::kLogWrite: return workload_.fail_log_device_after(place, fault == Fault::kLogCrash);
    }
  }

  void arm_log_device(uint64_t within) {
    if (random_.one_in(3)) workload_.fail_log_device_after(random_.below(within), !random_.one_in(3));
  }

  uint64_t stop_and_recover() {
    take_steps(random_.below(20));
    if (!rig_.store.has_failed()) rig_.store.fail_after(random_.below(16), true);
    workload_.stop();
    ++tally_[rig_.store.has_failed() ? "crashes in stopping" : "clean stops"];
    return recover(false, false);
  }

  void carry_on() {
    ++tally_["faults that passed"];
    take_steps(4);
    verify_now();
    // Verify what a restart would find, in a second OpenImage, so that the first must carry on without a restart.
    rig_.store.host_limit_bytes.reset();
    workload_.catch_up_and_heal();
    workload_.quietly([&] {
      rig_.checkpoint();
      OpenImage reopened(rig_.store, rig_.annex, rig_.clock, begin_recovery(rig_.store, "image"),
                         {.read_only = true, .log_device = rig_.settings.log_device}, 1);
      verify_exactly(reopened.engine);
      require_clean(check(reopened.engine, reopened.checkpointer, ignore_progress));
    });
  }

  // Reads go on after a fatal error. They may fail, but must not return wrong data.
  void restart_after_failure() {
    ++tally_["faults that stuck"];
    try {
      for (const VolumeId volume : rig_.engine().volumes().all()) {
        if (!workload_.model().may_be_showing(volume, read_view(rig_.engine(), volume))) {
          throw std::logic_error("after a failure, a read returned wrong data");
        }
      }
      verify_points(rig_.engine(), true);
    } catch (const Error&) {
      ++tally_["reads refused after a failure"];
    }
    recover(rig_.store.has_failed(), true);
  }

  // Crashes and reopens the image. Returns the number of crashes, including those during recovery.
  uint64_t recover(bool cut_power, bool thorough) {
    const Lineage last = rig_.image().lineage.now();
    bool only_killed = rig_.engine().staging_is_shared();
    const bool needed_log_device = rig_.image().lineage.names_log_device();
    bool device_lost = false;
    for (uint64_t crashes = 1;; ++crashes, cut_power = false) {
      only_killed &= crash(cut_power);
      device_lost |= crash_log_device();
      workload_.choose_settings();
      if (random_.one_in(6)) rig_.store.fail_after(random_.below(12), true);
      try {
        // A root whose write was cut short may name a device too.
        open(needed_log_device || crashes > 1 || last.log_device.claim != 0, device_lost);
        rig_.store.restart();
        verify_lineage(last, only_killed);
        verify(thorough);
        return crashes;
      } catch (const Error&) {
        if (!rig_.store.has_failed()) throw;
        ++tally_["crashes in recovery"];
        only_killed &= !rig_.annex.most_ranges;
      }
    }
  }

  // Accepts a loss only after a refusal, which must have its reason.
  void open(bool may_need_log_device, bool device_lost) {
    try {
      return rig_.open();
    } catch (const Error& error) {
      if (error.code() != ENOMEDIUM) throw;
      if (!may_need_log_device || !(device_lost || rig_.settings.log_device.empty())) {
        throw std::logic_error(fmt::format("the image was refused without cause: {}", error.what()));
      }
    }
    ++tally_["losses accepted"];
    loss_accepted_ = rig_.settings.accept_loss = true;
    rig_.open();
  }

  // Returns whether its contents are lost.
  bool crash_log_device() {
    std::shared_ptr<SimStore>& device = rig_.annex.log_device;
    if (!device) return false;
    if (random_.one_in(10)) {
      device = random_.one_in(2) ? nullptr : std::make_shared<SimStore>(device->size());
      return true;
    }
    random_.one_in(3) ? device->restart() : device->cut_power(random_);
    arm_log_device(3);
    return false;
  }

  // The store and the shared memory may each be lost by itself. Returns whether both were kept.
  bool crash(bool cut_power) {
    ++tally_["crashes"];
    workload_.before_close();
    cut_power |= !random_.one_in(3);
    const bool keep_memory = cut_power == random_.one_in(4);
    keep_memory ? rig_.kill() : rig_.close();
    cut_power ? rig_.store.cut_power(random_) : rig_.store.restart();
    return keep_memory && !cut_power;
  }

  // A kill loses nothing. Whatever else happens, a lineage lasts only while nothing is lost.
  void verify_lineage(const Lineage& last, bool only_killed) {
    if (std::exchange(loss_accepted_, false)) {
      only_killed = false;
    } else {
      workload_.model().require_flushed();
    }
    const Lineage now = rig_.image().lineage.now();
    const Lineage told = std::exchange(workload_.told, now);
    const bool lasted = now.token == told.token;
    ++tally_[only_killed ? "kills" : lasted ? "lineages that outlasted a power cut of the store" : "lineages ended"];
    if (only_killed || lasted) workload_.model().require_acknowledged();
    if (only_killed && !lasted && last.token == told.token) throw std::logic_error("a kill ended the lineage");
    verify_tenures(only_killed && last.volumes_token == told.volumes_token);
    if (!lasted) return;
    if (rig_.engine().rollbacks() != told.rollbacks) throw std::logic_error("the lineage outlasted a rollback");
    if (now.holder.attachment < told.holder.attachment) throw std::logic_error("a claim was lost");
  }

  // The same holds for each named volume by itself.
  void verify_tenures(bool only_killed) {
    for (const auto& [id, told] : std::exchange(workload_.told_of_volumes, {})) {
      const VolumeItem* volume = rig_.engine().volumes().find(id);
      if (volume == nullptr) continue;
      const Tenures::Tenure now = rig_.image().tenures.now(id);
      if (now.token != told.tenure.token) {
        if (only_killed && volume->rollbacks == told.rollbacks && volume->profile.takeovers == told.takeovers)
          throw std::logic_error("a kill ended a volume's token");
        continue;
      }
      ++tally_["volumes' tokens that lasted"];
      workload_.model().require_acknowledged();
      if (volume->rollbacks != told.rollbacks) throw std::logic_error("a volume's token outlasted a rollback");
      if (now.holder.attachment < told.tenure.holder.attachment) throw std::logic_error("a claim on a volume was lost");
    }
  }

  void verify(bool thorough) {
    Model& model = workload_.model();
    verify_damage_list();
    if (!model.accept_recovered(read_state(rig_.engine()))) {
      throw std::logic_error("the disk is no prefix of whole requests that includes those that must survive");
    }
    verify_points(rig_.engine(), thorough);
    model.keep_only_points(rig_.tables().timelines);
    if (thorough) require_clean(rig_.check());
    workload_.verify_replica();
    if (thorough) workload_.catch_up_and_heal();
  }

  // Call it before reading the disk, which clears the list.
  void verify_damage_list() {
    const DamageList& list = rig_.tables().damage.list();
    for (const auto& [lba, place] : std::span(list.items.data(), list.count)) {
      const std::optional<Version> occupant = rig_.tables().occupant(place);
      if (!occupant || block_of(occupant->lba) != lba) throw std::logic_error("known damage has outlived its block");
      ++tally_["damaged blocks still listed"];
    }
  }

  void verify_now() {
    verify_damage_list();
    verify_exactly(rig_.engine());
    require_clean(rig_.check());
    workload_.verify_replica();
  }

  void verify_exactly(Engine& engine) {
    if (read_state(engine) != workload_.model().now())
      throw std::logic_error("the disk or its list of snapshots is wrong");
    verify_points(engine, true);
  }

  void verify_points(Engine& engine, bool all) {
    for (const VolumeId volume : engine.volumes().all()) {
      const std::vector<Point>& points = engine.points().all(volume);
      for (const Point& point : points) {
        const View view(volume, point.epoch);
        if ((all || random_.one_in(points.size())) && read_view(engine, view) != workload_.model().at_point(view)) {
          throw std::logic_error(
              fmt::format("the point of epoch {} of volume {} changed", point.epoch.value, volume.value));
        }
      }
    }
  }

  Random random_;
  Tally& tally_;
  Workload workload_;
  Rig& rig_;
  bool loss_accepted_ = false;  // Since the last opening that succeeded.
};

template <class Run>
void naming(const std::string& history, Run run) {
  try {
    run();
  } catch (const std::exception& error) {
    stop_failing_allocations();
    throw std::logic_error(fmt::format("{}: {}", history, error.what()));
  }
}

}  // namespace

void simulate(uint64_t seed, uint64_t crashes, Tally& tally, Contents contents, Devices devices, Disks disks,
              Copies copies) {
  naming(fmt::format("seed {}", seed), [&] {
    Simulation(seed, tally, {.contents = contents, .devices = devices, .disks = disks, .copies = copies}).run(crashes);
  });
}

void simulate_constant_checksum(uint64_t seed, Tally& tally, Devices devices, Disks disks) {
  const ConstantChecksums constant;
  naming(fmt::format("seed {}, constant checksum", seed),
         [&] { Simulation(seed, tally, {.devices = devices, .disks = disks}).run_without_faults(); });
}

void simulate_ending(uint64_t seed, Tally& tally, Disks disks) {
  naming(fmt::format("seed {}, ending", seed),
         [&] { Simulation(seed, tally, {.many_points = true, .disks = disks}).run_to_ending(); });
}

void sweep(uint64_t seed, Fault fault, Tally& tally, Devices devices, Disks disks, Copies copies) {
  const Habits habits{.many_points = fault != Fault::kCrash && fault < Fault::kLogCrash,
                      .devices = devices,
                      .disks = disks,
                      .copies = copies};
  // Pruning a tree makes thousands of calls, in a few loops, and a scenario with a replica can make over 100,000
  // allocations, which would take hours. So their later calls are sampled ever more thinly.
  const auto skipped_after = [&](uint64_t place) -> uint64_t {
    if (disks == Disks::kTree) return place / 16;
    return copies == Copies::kReplica && fault == Fault::kMemory ? place / 256 : 0;
  };
  for (uint64_t place = 0, more = 1; more != 0; place += 1 + skipped_after(place)) {
    naming(fmt::format("seed {}, fault {} at {}", seed, static_cast<int>(fault), place),
           [&] { more = Simulation(seed, tally, habits).run_short(fault, place) ? 1 : 0; });
  }
}

}  // namespace logdisk

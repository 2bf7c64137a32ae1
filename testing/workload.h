// Random requests and background steps on a rig, mirrored in a model.
//
// Other threads are imitated by running one operation inside another, at the places where the outer one has
// released the lock. A nested operation that would have to wait for the outer one is abandoned.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "disk/tenures.h"
#include "engine/base/clock.h"
#include "engine/base/types.h"
#include "engine/format/format.h"
#include "engine/format/point.h"
#include "recovery/check.h"
#include "testing/model.h"
#include "testing/random.h"
#include "testing/rig.h"
#include "testing/sim_base.h"
#include "testing/simulator.h"

namespace logdisk {

class ReplicaModel;

struct Habits {
  Contents contents = Contents::kPlain;
  bool many_points = false;  // If false, some scenarios have no points at all.
  Devices devices = Devices::kStore;
  Disks disks = Disks::kOne;
  Copies copies = Copies::kOne;
};

class Workload {
 public:
  Workload(Random& random, Tally& tally, const Habits& habits);
  ~Workload();

  // Runs one random operation. It may fail only if a fault strikes it, or after a fatal error.
  void step();
  // Takes snapshots and rolls back, until that is refused.
  void hoard();
  // Runs `action` with no other operation inside it.
  void quietly(const std::function<void()>& action);
  // How many transient faults have struck.
  [[nodiscard]] uint64_t passing_faults() const;
  void end_passing_faults();
  // Picks other policies for the next opening.
  void choose_settings();
  void before_close();

  // ---- The log device

  [[nodiscard]] bool has_log_device() const { return habits_.devices == Devices::kStoreAndLog; }
  // After `changes` more writes and syncs of the device, the next one fails. With `crash`, so does all else from then
  // on.
  void fail_log_device_after(uint64_t changes, bool crash);
  // What a server does when it is asked to stop.
  void stop();

  // ---- The replica. Without one, these do nothing.

  void verify_replica();
  void catch_up_and_heal();

  Rig& rig() { return rig_; }
  Model& model() { return model_; }
  [[nodiscard]] const std::string& last_activity() const { return last_activity_; }

  // The lineage as clients last learnt it.
  Lineage told{};
  struct ToldTenure {
    Tenures::Tenure tenure;
    uint32_t rollbacks;
    uint32_t takeovers;
  };
  std::map<VolumeId, ToldTenure> told_of_volumes;

 private:
  // The kinds of operation that may run nested inside the present one, as its guests.
  enum Guests : unsigned { kNobody = 0, kWrites = 1, kCommands = 2, kCheckpoints = 4, kCleaning = 8, kAnybody = 15 };

  // Sectors within one island.
  struct Range {
    VolumeId volume;
    uint64_t first;
    uint64_t count;
  };

  void run_one(unsigned allowed);
  void run_guests(unsigned allowed);
  void perform(const char* activity, unsigned guests, const std::function<void()>& action);
  void change(const char* activity, VolumeId volume, const std::function<void(DiskState&)>& expect,
              const std::function<void()>& action);
  void after_failed_change(std::string_view activity);
  [[nodiscard]] bool may_refuse(std::string_view activity, VolumeId volume);
  [[nodiscard]] bool has_failed();
  void let_guests_in();
  Range pick_range(VolumeId volume);
  [[nodiscard]] uint64_t islands_of(VolumeId volume) const {
    return model_.now().at(volume).sectors.size() / kIslandSectors;
  }

  void write(Range range);
  void zero(Range range);
  [[nodiscard]] Sectors expected(Range range) const;
  void read();
  void read_early();
  void scan();
  void flush();
  // The snapshots and recovery points.
  std::vector<Point> points_of(VolumeId volume);
  void command();
  void snapshot(VolumeId volume);
  void rollback(VolumeId volume, const Point& point);
  void grow(VolumeId volume);
  void clean();
  void checkpoint();
  void suspect_damage();
  void claim();
  void tend();

  [[nodiscard]] bool has_tree() const { return habits_.disks == Disks::kTree; }
  std::shared_ptr<SimBase> make_base();
  Sectors first_sectors();
  VolumeId pick_volume();
  void manage_volumes();
  void create_volume();
  void delete_volume(VolumeId volume);
  void change_quota(VolumeId volume);
  void claim_volume(VolumeId volume);
  void flatten();
  void lose_base();
  void verify_space();

  void choose_log_device();
  void before_log_change();
  void commit_meanwhile();
  void flush_with_log_device();
  void flush_store();

  void choose_replica();
  void replicate();

  Random& random_;
  Tally& tally_;
  const Habits habits_;
  const uint64_t islands_;
  Rig rig_;
  const std::unique_ptr<ReplicaModel> replica_;
  Model model_;
  uint32_t next_value_ = 0;
  std::multiset<VolumeId> in_use_;  // By reads, which keep a volume from being deleted as its clients do.
  uint64_t snapshots_made_ = 0;
  const bool with_points_;
  const uint64_t flush_odds_;
  Duration transfer_time_{};
  std::string last_activity_;
  std::function<void()> after_guests_;
  unsigned guests_ = kNobody;
  unsigned depth_ = 0;
  bool may_wait_ = true;
  bool may_flush_ = true;  // Whether the current operation may at least wait for a flush.
  bool changing_store_ = false;
  bool changing_log_ = false;
  bool is_replicating_ = false;
  std::optional<uint64_t> log_changes_before_crash_;
  const uint64_t earlier_faults_;
};

// Throws std::logic_error with the first finding.
void require_clean(const CheckReport& report);

}  // namespace logdisk

// Random requests and background steps on a rig, mirrored in a model.
//
// Other threads are imitated by running one operation inside another, at the places where the outer one has
// released the lock. A nested operation that would have to wait for the outer one is abandoned.
#pragma once

#include "testing/model.h"
#include "testing/rig.h"
#include "testing/simulator.h"

namespace logdisk {

class Workload {
 public:
  Workload(Random& random, Tally& tally);

  // One operation. Once the store has failed, its errors are expected.
  void step();
  // Picks other policies for the next opening.
  void choose_settings();
  void before_close();

  Rig& rig() { return rig_; }
  Model& model() { return model_; }
  [[nodiscard]] const std::string& last_activity() const { return last_activity_; }

 private:
  // What may run inside the present operation.
  enum Guests : unsigned { kNobody = 0, kWrites = 1, kCommands = 2, kCheckpoints = 4, kCleaning = 8, kAnybody = 15 };

  void run_one(unsigned allowed);
  void run_guests(unsigned allowed);
  void perform(const char* activity, unsigned guests, const std::function<void()>& action);
  void change(const char* activity, const std::function<void(DiskState&)>& expect, const std::function<void()>& action);
  std::pair<uint64_t, uint64_t> pick_range();

  void write();
  void zero();
  void read();
  void flush();
  void command();
  void rollback(const Point& point);
  void grow();
  void clean();
  void checkpoint();
  void tend();

  Random& random_;
  Tally& tally_;
  const uint64_t islands_;
  Rig rig_;
  Model model_;
  uint32_t next_value_ = 0;
  uint64_t snapshots_made_ = 0;
  const bool with_points_;
  const uint64_t flush_odds_;
  Duration transfer_time_{};
  std::string last_activity_;
  std::function<void()> after_guests_;
  unsigned guests_ = kNobody;
  unsigned depth_ = 0;
  bool may_wait_ = true;
};

// Throws std::logic_error with the first finding.
void require_clean(const CheckReport& report);

}  // namespace logdisk

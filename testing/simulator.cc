#include "testing/simulator.h"

#include "testing/workload.h"

namespace logdisk {
namespace {

class Simulation {
 public:
  Simulation(uint64_t seed, Tally& tally)
      : random_(seed), tally_(tally), workload_(random_, tally), rig_(workload_.rig()) {}

  void run(uint64_t crashes) {
    for (uint64_t done = 0; done < crashes;) {
      // Now and then a long quiet stretch, in which the cleaner reaches its steady state.
      const uint64_t changes = random_.below(random_.one_in(100) ? 1500 : random_.one_in(4) ? 60 : 12);
      const bool fault_only = random_.one_in(12);
      rig_.store.fail_after(changes, !fault_only);
      while (!rig_.store.has_failed()) workload_.step();
      // The store works again, and must not be believed.
      for (int i = 0; fault_only && i < 8; ++i) workload_.step();
      ++tally_[fault_only ? "sticky failures" : "crashes in " + workload_.last_activity()];
      done += recover(fault_only, random_.one_in(16));
    }
  }

  // Returns false if the history ended before the crash point.
  bool run_short(uint64_t crash_point) {
    constexpr int kWarmUpSteps = 150;
    constexpr int kSteps = 40;
    for (int i = 0; i < kWarmUpSteps; ++i) workload_.step();
    rig_.store.fail_after(crash_point, true);
    for (int i = 0; i < kSteps && !rig_.store.has_failed(); ++i) workload_.step();
    if (!rig_.store.has_failed()) return false;
    recover(true, true);
    return true;
  }

 private:
  // Returns how many crashes it took.
  uint64_t recover(bool cut_power, bool thorough) {
    for (uint64_t crashes = 1;; ++crashes, cut_power = false) {
      ++tally_["crashes"];
      workload_.before_close();
      rig_.close();
      cut_power || !random_.one_in(4) ? rig_.store.cut_power(random_) : rig_.store.restart();
      workload_.choose_settings();
      if (random_.one_in(6)) rig_.store.fail_after(random_.below(4), true);
      try {
        rig_.open();
        rig_.store.restart();
        verify(thorough);
        return crashes;
      } catch (const Error&) {
        if (!rig_.store.has_failed()) throw;
        ++tally_["crashes in recovery"];
      }
    }
  }

  void verify(bool thorough) {
    Model& model = workload_.model();
    if (!model.accept_recovered(read_state(rig_.engine()))) {
      throw std::logic_error("the disk is no prefix of whole requests that includes the flushed ones");
    }
    const std::vector<Point>& points = rig_.tables().catalog.points();
    for (const Point& point : points) {
      if ((thorough || random_.one_in(points.size())) &&
          read_view(rig_.engine(), point.epoch) != model.at_point(point.epoch)) {
        throw std::logic_error(fmt::format("the point of epoch {} changed", point.epoch.value));
      }
    }
    model.keep_only(points);
    if (thorough) require_clean(rig_.check());
  }

  Random random_;
  Tally& tally_;
  Workload workload_;
  Rig& rig_;
};

template <class Run>
void naming_seed(uint64_t seed, Run run) {
  try {
    run();
  } catch (const std::exception& error) {
    throw std::logic_error(fmt::format("seed {}: {}", seed, error.what()));
  }
}

}  // namespace

void simulate(uint64_t seed, uint64_t crashes, Tally& tally) {
  naming_seed(seed, [&] { Simulation(seed, tally).run(crashes); });
}

void sweep(uint64_t seed, Tally& tally) {
  naming_seed(seed, [&] {
    for (uint64_t point = 0; Simulation(seed, tally).run_short(point); ++point) continue;
  });
}

}  // namespace logdisk

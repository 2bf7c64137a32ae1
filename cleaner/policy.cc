#include "cleaner/policy.h"

#include <cmath>

#include "engine/error.h"

namespace logdisk {

// A segment that fell to utilisation u in `age` loses blocks at the rate -ln(u) / age. This is the space that
// cleaning it now, rather than a little later, wins for each extra block copied. docs/cleaner.md derives it.
const Policy kAdaptive{"adaptive", [](double u, double age) { return age * ((1 - u) / (u * -std::log(u)) - 1); },
                       false};
const Policy kGreedy{"greedy", [](double u, double /*age*/) { return 1 - u; }, false};
const Policy kCostBenefit{"cost-benefit", [](double u, double age) { return (1 - u) * age / (1 + u); }, true};

const Policy& policy_named(std::string_view name) {
  for (const Policy* policy : {&kAdaptive, &kGreedy, &kCostBenefit}) {
    if (policy->name == name) return *policy;
  }
  throw Error(EINVAL, "'{}' is not a cleaner policy; use adaptive, greedy or cost-benefit", name);
}

std::optional<SegmentId> choose_victim(const Policy& policy, const Segments& segments, const Geometry& geometry,
                                       uint64_t clock, uint64_t most_used) {
  std::optional<SegmentId> best;
  double best_score = 0;
  segments.victims().for_each_head([&](SegmentId id) {
    const Segment segment = segments[id];
    if (segment.used > most_used) return;
    const double score = policy.score(ratio(segment.used, geometry.segment_blocks),
                                      static_cast<double>(excess(clock, segment.stamp) + 1));
    if (best && score <= best_score) return;
    best = id;
    best_score = score;
  });
  return best;
}

}  // namespace logdisk

#include "cleaner/placement.h"

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>

#include "engine/base/error.h"

namespace logdisk {
namespace {

using namespace std::chrono_literals;

// Costs are sampled over this long, which averages out the bursts that a throttled cloud volume allows.
constexpr Duration kWindow = 250ms;
constexpr uint64_t kLeastSample = 256;
// Hysteresis: switch only if the present placement costs kMargin times as much as the other and has been in use for
// kDwell, or at once if it costs kFarWorse times as much.
constexpr double kMargin = 1.15;
constexpr double kFarWorse = 2;
constexpr Duration kDwell = 2s;
// The placement not in use is measured again after this long, since the store's speed may have changed.
constexpr Duration kStale = 120s;
// When the store slows down, the old cost of cleaning looks good by comparison. It is not believed if it was this many
// times the cost of holes at the time: on so full a store, cleaning up after a short trial takes seconds.
constexpr double kHopeless = 4;
// Below this victim utilisation, cleaning copies so little that filling holes is never worth it.
constexpr double kCheapVictim = 0.4;

constexpr std::array<std::string_view, 3> kNames{"auto", "on", "off"};

}  // namespace

FillHoles fill_holes_named(std::string_view name) {
  const auto* found = std::ranges::find(kNames, name);
  if (found == kNames.end()) throw Error(EINVAL, "'{}' is not a choice for fill-holes; use auto, on or off", name);
  return static_cast<FillHoles>(found - kNames.begin());
}

std::string_view name_of(FillHoles setting) { return kNames[static_cast<size_t>(setting)]; }

void Placement::Cost::update(const Effort& total, Duration now) {
  if (total.blocks - counted_.blocks < kLeastSample) return;
  const double sample = seconds(total.time - counted_.time) / static_cast<double>(total.blocks - counted_.blocks);
  value_ = value_ && now - measured_ < kDwell ? *value_ + (sample - *value_) / 4 : sample;
  counted_ = total;
  measured_ = now;
}

void Placement::observe(Duration now, const Efforts& efforts, double utilisation) {
  if (setting_ != FillHoles::kAuto || now - observed_ < kWindow) return;
  observed_ = now;
  appending_.update(efforts.appending, now);
  filling_.update(efforts.filling, now);
  cleaning_.update(efforts.cleaning, now);

  const Cost& present = holes_ ? filling_ : cleaning_;
  const Cost& other = holes_ ? cleaning_ : filling_;
  const bool settled = now - switched_ >= kDwell;
  bool change = holes_ && settled;
  if (utilisation >= kCheapVictim) {
    if (!present.known() || present.measured() <= switched_) return;
    // To free one block, the cleaner must process 1 / (1 - utilisation) blocks of victims.
    const double appending = appending_.value() + cleaning_.value() / std::max(1 - utilisation, 0.01);
    const double excess_cost = holes_ ? filling_.value() / appending : appending / filling_.value();
    const bool untried = !other.known() || now - other.measured() > kStale;
    if (holes_ && !settled) first_filling_cost_ = filling_.value();
    const bool hopeless =
        holes_ && cleaning_.measured() < switched_ + kDwell && appending > kHopeless * first_filling_cost_;
    change = untried ? settled : !hopeless && excess_cost > (settled ? kMargin : kFarWorse);
  }
  if (!change) return;
  holes_ = !holes_;
  switched_ = now;
  ++switches_;
}

}  // namespace logdisk

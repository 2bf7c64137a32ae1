// Decides whether clients' blocks are appended, which makes cleaning necessary, or put into holes.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "engine/base/clock.h"

namespace logdisk {

enum class FillHoles { kAuto, kOn, kOff };

// Throws EINVAL for an unknown name, with a message that lists the choices.
FillHoles fill_holes_named(std::string_view name);
std::string_view name_of(FillHoles setting);

struct Efforts {
  Effort appending;  // Writing the log.
  Effort filling;    // Writing into holes.
  Effort cleaning;   // Cleaning. It counts all of each victim's blocks, live or dead.
};

class Placement {
 public:
  explicit Placement(FillHoles setting) : setting_(setting), holes_(setting == FillHoles::kOn) {}

  // Updates the measured costs, and may switch between appending and filling holes. Call while free segments are
  // scarce. `utilisation` is that of the best victim.
  void observe(Duration now, const Efforts& efforts, double utilisation);

  [[nodiscard]] bool fills_holes() const { return holes_; }
  [[nodiscard]] FillHoles setting() const { return setting_; }
  [[nodiscard]] uint64_t switches() const { return switches_; }

 private:
  // Seconds per block, smoothed.
  class Cost {
   public:
    void update(const Effort& total, Duration now);
    [[nodiscard]] double value() const { return value_.value_or(0); }
    [[nodiscard]] bool known() const { return value_.has_value(); }
    [[nodiscard]] Duration measured() const { return measured_; }

   private:
    Effort counted_;
    std::optional<double> value_;
    Duration measured_{};
  };

  FillHoles setting_;
  bool holes_;
  uint64_t switches_ = 0;
  Duration observed_{};
  Duration switched_{};
  double first_filling_cost_ = 0;  // Just after the last switch to holes.
  Cost appending_;
  Cost filling_;
  Cost cleaning_;
};

}  // namespace logdisk

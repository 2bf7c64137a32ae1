// Decides which messages a log shows, so that no kind of message floods it or hides another. Any thread may call.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"

namespace logdisk {

// Messages are of one kind if they differ only in numbers, addresses and 'quoted text'.
class FloodLimit {
 public:
  static constexpr unsigned kShownPerKind = 10;
  // Any further kinds count as one.
  static constexpr size_t kMostKinds = 256;

  // Whether to show the message. If not, it is counted.
  bool admit(std::string_view message);
  // Returns a line for each kind of which messages were left out. Such a kind stays hidden during the next period.
  std::vector<std::string> end_period();
  // Whether end_period() has nothing to do.
  [[nodiscard]] bool idle();

 private:
  struct Kind {
    unsigned shown = 0;
    uint64_t left_out = 0;
    std::string last;
  };

  Mutex mutex_;
  std::map<std::string, Kind> kinds_ GUARDED_BY(mutex_);
};

}  // namespace logdisk

// The management protocol as a command sees it, whether the image is open in this process or in a server.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

#include "control/json.h"
#include "engine/base/progress.h"
#include "engine/base/types.h"

namespace logdisk {

// The most that one "read" returns, and the most ranges that it takes.
inline constexpr uint64_t kMaxReadBytes = 4 * kMiB;
inline constexpr size_t kMaxReadRanges = 256;

struct Reply {  // NOLINT(bugprone-exception-escape): Json's destructor may allocate
  Json result;
  // Only for "read", "places" and "digests". Valid until the session's next call, which reuses the memory.
  std::span<const std::byte> data;
};

class Session {
 public:
  virtual ~Session() = default;
  // A request is a JSON object whose "command" says what to do; service.cc has the list.
  // Both sides come from the same release, so requests are not a public interface.
  virtual Reply call(const Json& request, const Progress& progress) = 0;
};

}  // namespace logdisk

// The negative results of calls to Ceph, and the errors that they become.
#pragma once

#include <cerrno>
#include <cstdint>
#include <string_view>

#include "engine/base/error.h"

namespace logdisk::rbd {

// How long a request that may time out is awaited.
inline constexpr const char* kTimeoutSeconds = "10";

// What Ceph answers a client on the blocklist.
inline constexpr int kFenced = -ESHUTDOWN;

// Whether the pool is at its quota, or one of its OSDs at the full ratio.
inline bool means_full(int64_t result) { return result == -EDQUOT || result == -ENOSPC; }

Error ceph_error(int64_t result, std::string_view action);

inline void check(int64_t result, std::string_view action) {
  if (result < 0) throw ceph_error(result, action);
}

}  // namespace logdisk::rbd

// Tells a slow store from one that hangs. The engine notes I/O that ends, and a watchdog looks.
#pragma once

#include <atomic>

namespace logdisk::headway {
namespace detail {

inline std::atomic<bool> noted = false;

}  // namespace detail

// Costs one load, unless take() was called since the last note.
inline void note() {
  if (!detail::noted) detail::noted = true;
}

// Whether note() was called since the last take().
inline bool take() { return detail::noted.exchange(false); }

}  // namespace logdisk::headway

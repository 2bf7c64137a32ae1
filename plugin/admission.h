// Limits the number of connections, so that the store and the management socket always have room left to work.
#pragma once

#include <cstdint>
#include <string>

#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"

namespace logdisk {

class Admission {
 public:
  static constexpr uint64_t kDefaultMaxClients = 1024;

  // Call before any thread starts. Under a limit on address space, this keeps malloc from reserving much of it.
  static void spare_address_space();

  // Call once the image is open. Raises the limit on descriptors, and finds how many clients fit. `growth_bytes` is the
  // memory that the disk may still take, and `workers` the threads that nbdkit adds to each connection's own.
  Admission(uint64_t max_clients, uint64_t growth_bytes, uint64_t workers);

  // Counts the connection that this thread handles, until the thread ends. Throws EAGAIN if there is no room for it.
  void admit();

 private:
  void lower_limit(uint64_t clients, const char* reason);
  void leave();

  uint64_t workers_;
  uint64_t limit_;
  const char* limited_by_ = "max-clients=";
  Mutex mutex_;
  uint64_t clients_ GUARDED_BY(mutex_) = 0;
};

}  // namespace logdisk

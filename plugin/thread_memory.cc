#include "plugin/thread_memory.h"

#include <malloc.h>
#include <pthread.h>

#include <cstddef>
#include <cstdlib>

#include "engine/base/error.h"
#include "engine/base/mutex.h"
#include "engine/base/types.h"

// glibc's mallopt() takes malloc's own lock. NOLINTBEGIN(concurrency-mt-unsafe)
namespace logdisk::thread_memory {
namespace {

// Changing one of malloc's thresholds stops it from adapting them, so both are set above what a request allocates:
// a backup and Ceph take 4 MiB at a time. Lower ones would map and unmap memory for each request.
constexpr int kMapFromBytes = 8 * kMiB;
constexpr int kTrimFromBytes = 16 * kMiB;
// Freeing this much makes malloc consider trimming the arena.
constexpr size_t kLargeChunkBytes = kMiB / 8;

pthread_key_t marked;
Mutex releasing;

// nbdkit frees its request buffer in the destructor of an earlier key, and thread_local objects go before any key.
void release(void* /*mark*/) {
  const MutexLock lock(releasing);
  malloc_trim(0);
  // malloc_trim() leaves the free end of a thread's arena alone. Only a free() in that arena trims it.
  mallopt(M_TRIM_THRESHOLD, 0);
  void* volatile chunk = std::malloc(kLargeChunkBytes);
  std::free(chunk);
  mallopt(M_TRIM_THRESHOLD, kTrimFromBytes);
}

}  // namespace

void prepare() {
  if (const int code = pthread_key_create(&marked, release)) throw system_error(code, "cannot watch threads");
  mallopt(M_MMAP_THRESHOLD, kMapFromBytes);
  mallopt(M_TRIM_THRESHOLD, kTrimFromBytes);
}

void release_at_end() { pthread_setspecific(marked, &marked); }

}  // namespace logdisk::thread_memory
// NOLINTEND(concurrency-mt-unsafe)

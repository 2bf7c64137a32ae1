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

// Each thread's arena keeps what was freed in it, so larger buffers are mapped, and return to the system at once.
// Those that come and go with each request take up to 1 MiB and a block; mapping them would cost page faults.
constexpr int kMapFromBytes = kMiB + kMiB / 8;
constexpr int kTrimFromBytes = 2 * kMapFromBytes;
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

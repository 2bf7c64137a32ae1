#include "testing/seams.h"

#include <sys/mman.h>

#include <atomic>
#include <cstddef>
#include <new>
#include <optional>
#include <utility>

namespace logdisk {
namespace {

std::atomic<bool> constant_checksums = false;
thread_local bool allocations_may_fail = false;
thread_local std::optional<uint64_t> allocations_left;
thread_local uint64_t allocations_failed = 0;

bool allocation_fails() {
  if (!allocations_may_fail || !allocations_left || (*allocations_left)-- > 0) return false;
  allocations_left.reset();
  ++allocations_failed;
  return true;
}

}  // namespace

ConstantChecksums::ConstantChecksums() { constant_checksums = true; }
ConstantChecksums::~ConstantChecksums() { constant_checksums = false; }

AllocationsMayFail::AllocationsMayFail(bool may_fail) : before_(std::exchange(allocations_may_fail, may_fail)) {}
AllocationsMayFail::~AllocationsMayFail() { allocations_may_fail = before_; }

void fail_allocation_after(uint64_t allocations) { allocations_left = allocations; }
void stop_failing_allocations() { allocations_left.reset(); }
uint64_t failed_allocations() { return allocations_failed; }

}  // namespace logdisk

// The linker's --wrap fixes these names.
// NOLINTBEGIN(readability-identifier-naming)
extern "C" {

#ifdef LOGDISK_XXHASH_DISPATCHES
#define XXH3(prefix) prefix##_XXH3_64bits_withSeed_dispatch
#else
#define XXH3(prefix) prefix##_XXH3_64bits_withSeed
#endif

uint64_t XXH3(__real)(const void* data, size_t bytes, uint64_t seed);
uint64_t XXH3(__wrap)(const void* data, size_t bytes, uint64_t seed) {
  return logdisk::constant_checksums ? 0 : XXH3(__real)(data, bytes, seed);
}

unsigned __real_crc32_iscsi(unsigned char* data, int bytes, unsigned seed);
unsigned __wrap_crc32_iscsi(unsigned char* data, int bytes, unsigned seed) {
  return logdisk::constant_checksums ? 0 : __real_crc32_iscsi(data, bytes, seed);
}

// operator new
void* __real__Znwm(size_t bytes);
void* __wrap__Znwm(size_t bytes) {
  if (logdisk::allocation_fails()) throw std::bad_alloc();
  return __real__Znwm(bytes);
}

void* __real_mmap64(void* address, size_t bytes, int protection, int flags, int descriptor, off_t offset);
void* __wrap_mmap64(void* address, size_t bytes, int protection, int flags, int descriptor, off_t offset) {
  return logdisk::allocation_fails() ? MAP_FAILED
                                     : __real_mmap64(address, bytes, protection, flags, descriptor, offset);
}

}  // extern "C"
// NOLINTEND(readability-identifier-naming)

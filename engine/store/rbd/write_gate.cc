#include "engine/store/rbd/write_gate.h"

#include <chrono>
#include <memory>
#include <utility>

namespace logdisk::rbd {
namespace {

constexpr Duration kProbeInterval = std::chrono::seconds(1);

}  // namespace

WriteGate::WriteGate(const Pool& pool, int64_t data_pool, std::string object)
    : io_(pool.open_io(data_pool, WhenFull::kWait)), object_(std::move(object)) {}

WriteGate::~WriteGate() {
  if (probe_ == nullptr) return;
  rados_aio_cancel(io_.get(), probe_);
  rados_aio_wait_for_complete(probe_);
  rados_aio_release(probe_);
}

bool WriteGate::is_open() {
  const MutexLock lock(mutex_);
  const Duration now = Clock().elapsed();
  if (probe_ != nullptr) {
    if (now - sent_ < kProbeInterval) return true;
    if (rados_aio_is_complete(probe_) == 0) return false;
    rados_aio_release(std::exchange(probe_, nullptr));
  }
  sent_ = now;
  send_probe();
  return true;
}

// The probe is sent as a write, but changes nothing. Any answer will do, even that the object is missing.
void WriteGate::send_probe() {
  if (rados_aio_create_completion2(nullptr, nullptr, &probe_) < 0) return;
  const std::unique_ptr<void, decltype(&rados_release_write_op)> write(rados_create_write_op(), rados_release_write_op);
  rados_write_op_assert_exists(write.get());
  const int result = rados_aio_write_op_operate(write.get(), io_.get(), probe_, object_.c_str(), nullptr, 0);
  if (result < 0) rados_aio_release(std::exchange(probe_, nullptr));
}

}  // namespace logdisk::rbd

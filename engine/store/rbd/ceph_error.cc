#include "engine/store/rbd/ceph_error.h"

#include "engine/store/location.h"

namespace logdisk::rbd {

Error ceph_error(int64_t result, std::string_view action) {
  const int code = static_cast<int>(-result);
  if (result == kFenced) {
    return {EIO, "{}: this process was fenced, since another took the image over; stop it and use the new server",
            action};
  }
  if (code == ETIMEDOUT) {
    return {code, "{}: no answer within {} s; check the network, mon_host and `ceph status`", action, kTimeoutSeconds};
  }
  if (means_full(result)) return {ENOSPC, "{}: the pool is full; {}", action, kFullPoolRemedy};
  if (code == EPERM || code == EACCES) {
    return {code, "{}; give the Ceph user `profile rbd` on the monitors and the pool",
            system_error(code, action).what()};
  }
  return system_error(code, action);
}

}  // namespace logdisk::rbd

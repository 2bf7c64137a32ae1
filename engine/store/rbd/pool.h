// A connection to a Ceph cluster and one of its pools.
#pragma once

#include <rados/librados.h>

#include <cstdint>
#include <memory>
#include <string>

#include "engine/store/rbd/cluster.h"

namespace logdisk::rbd {

struct ImageName {
  // Throws EINVAL unless `given` is rbd:POOL/IMAGE.
  explicit ImageName(const std::string& given);

  std::string full;
  std::string pool;
  std::string image;
};

// What becomes of a write while the pool is full. Taking a lock, watching an image and deleting all count as writes.
enum class WhenFull {
  kWait,  // librados holds it back until there is room.
  kTry,   // It is carried out if it enlarges no object, and otherwise refused; see means_full().
};

using Io = std::unique_ptr<void, decltype(&rados_ioctx_destroy)>;

class Pool {
 public:
  Pool(const std::string& name, Patience patience);

  [[nodiscard]] rados_t cluster() const { return cluster_.get(); }
  // Its requests follow WhenFull::kTry.
  [[nodiscard]] rados_ioctx_t io() const { return io_.get(); }
  [[nodiscard]] int64_t id() const { return rados_ioctx_get_id(io()); }

  // These take an id, since an image may keep its data in another pool than its header.
  [[nodiscard]] Io open_io(int64_t pool_id, WhenFull when_full) const;
  // Asks the monitors. False if they do not answer.
  [[nodiscard]] bool is_full(int64_t pool_id) const;

 private:
  Cluster cluster_;
  Io io_{nullptr, rados_ioctx_destroy};
};

}  // namespace logdisk::rbd

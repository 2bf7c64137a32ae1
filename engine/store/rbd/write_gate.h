// Tells whether Ceph wants writes held back, without making a writer wait for the answer.
//
// The image is open with WhenFull::kTry, so a full pool still takes writes that enlarge no object. Those can use space
// all the same, in a sparse object or under an RBD snapshot, and an OSD that runs out altogether stops. So about once a
// second a probe goes out that librados holds back as it would an ordinary write, and writes stop while one is overdue.
#pragma once

#include <rados/librados.h>

#include <cstdint>
#include <string>

#include "engine/base/clock.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "engine/store/rbd/pool.h"

namespace logdisk::rbd {

class WriteGate {
 public:
  // `pool` must outlive the gate. Probes go to `object`, which need not exist.
  WriteGate(const Pool& pool, int64_t data_pool, std::string object);
  WriteGate(const WriteGate&) = delete;
  WriteGate& operator=(const WriteGate&) = delete;
  ~WriteGate();

  [[nodiscard]] bool is_open();

 private:
  void send_probe() REQUIRES(mutex_);

  const Io io_;
  const std::string object_;
  Mutex mutex_;
  rados_completion_t probe_ GUARDED_BY(mutex_) = nullptr;  // The latest, if one was sent.
  Duration sent_ GUARDED_BY(mutex_){};
};

}  // namespace logdisk::rbd

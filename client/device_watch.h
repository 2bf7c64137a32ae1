// Follows the requests of an nbd device through the kernel's statistics, since they do not pass through this program.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>

#include "client/nbd_device.h"

namespace logdisk::client {

class DeviceWatch {
 public:
  struct Activity {
    bool stuck = false;                         // Requests are in flight, and none has ended.
    bool idle = false;                          // None is in flight, and none has ended.
    bool wrote = false;                         // A write or a flush has ended.
    std::chrono::milliseconds mean_latency{0};  // Of those that have ended.
  };

  explicit DeviceWatch(const NbdDevice& device);

  // What has happened since the last call.
  Activity look();
  // Starts a read. The statistics leave out a flush in flight, so a stall shows only in a request behind it.
  void probe() const;

 private:
  std::string device_;
  std::string statistics_;
  uint64_t ended_ = 0;
  uint64_t writes_ = 0;
  uint64_t spent_milliseconds_ = 0;
};

}  // namespace logdisk::client

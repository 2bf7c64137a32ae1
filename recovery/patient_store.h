// A Store for repair, which retries each failed read and ends the repair if the whole device has gone. Repair gives up
// on whatever it cannot read, so it must not take a transient error for damage.
#pragma once

#include <chrono>
#include <cstdint>
#include <set>
#include <span>
#include <stdexcept>
#include <thread>

#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/store/forwarding_store.h"
#include "engine/store/store.h"

namespace logdisk {

class PatientStore : public ForwardingStore {
 public:
  // Not derived from Error, since repair catches those and carries on.
  struct Outage : std::runtime_error {
    using runtime_error::runtime_error;
  };

  using ForwardingStore::ForwardingStore;

  void read(std::span<const Transfer> batch) override {
    // Only single blocks are retried: when a larger read fails, its caller tries each block by itself.
    if (batch.size() != 1 || batch.front().bytes != kBlockBytes || bad_offsets_.contains(batch.front().offset)) {
      return inner().read(batch);
    }
    for (int failures = 0, outages = 0;; std::this_thread::sleep_for((failures + outages) * kPause)) {
      try {
        return inner().read(batch);
      } catch (const Error&) {
        if (!device_answers(outages) || ++failures < kTries) continue;
        bad_offsets_.insert(batch.front().offset);
        throw;
      }
    }
  }

 private:
  static constexpr int kTries = 16;
  static constexpr int kProbes = 4;
  static constexpr std::chrono::milliseconds kPause{2};

  // Throws once the device has failed to answer too often.
  bool device_answers(int& outages) {
    try {
      require_readable(inner());
      return true;
    } catch (const Error& error) {
      if (++outages == kProbes) throw Outage(error.what());
      return false;
    }
  }

  std::set<uint64_t> bad_offsets_;
};

}  // namespace logdisk

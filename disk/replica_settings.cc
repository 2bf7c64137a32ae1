#include "disk/replica_settings.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <sstream>

#include "engine/base/error.h"
#include "engine/base/stripe_set.h"
#include "engine/base/types.h"
#include "engine/base/units.h"
#include "replica/bucket.h"

namespace logdisk {
namespace {

// Below this, a service would give up waiting for an object.
constexpr uint64_t kLeastBytesPerSecond = 16 * kKiB;

}  // namespace

bool ReplicaSettings::set(std::string_view key, std::string_view value) {
  if (key == "replica") {
    if (is_set()) throw Error(EINVAL, "replica= is given twice, but a server keeps only one; leave one out");
    source.location = replica::parse_location(value);
    return true;
  }
  if (key == "replica-key") {
    source.key_path = replica::parse_key_path(value);
    return has_key = true;
  }
  if (key == "replica-interval") {
    interval = parse_duration(value);
    if (interval < std::chrono::milliseconds(100))
      throw Error(EINVAL, "replica-interval={} is too short; give at least 100ms", value);
  } else if (key == "replica-keep") {
    keep = parse_duration(value);
  } else if (key == "replica-rate") {
    bytes_per_second = parse_size(value);
    if (bytes_per_second != 0 && bytes_per_second < kLeastBytesPerSecond)
      throw Error(EINVAL, "replica-rate={} is too low; give at least 16K a second, or 0 for no cap", value);
    // An upload waits for a step of collecting, so that must not take many seconds.
    limits = {};
    if (bytes_per_second != 0)
      limits.window_blocks = std::clamp(bytes_per_second / kBlockBytes * 4, kStripeBlocks, limits.window_blocks);
  } else {
    return false;
  }
  return has_tuning = true;
}

void ReplicaSettings::validate() const {
  if (!is_set() && has_tuning)
    throw Error(EINVAL, "the replica- parameters have no effect by themselves; give replica= too");
  if (replica::is_s3(source.location) && !has_key) {
    throw Error(EINVAL,
                "the service could read all of the disk; give replica-key=FILE to encrypt the replica, or "
                "replica-key=none to accept that");
  }
}

std::string ReplicaSettings::record() const {
  return fmt::format("{}\n{}\n{} {}", source.location, source.key_path, keep.count(), bytes_per_second);
}

ReplicaSettings ReplicaSettings::of_record(const std::string& record) {
  ReplicaSettings found;
  std::istringstream lines(record);
  std::getline(lines, found.source.location);
  std::getline(lines, found.source.key_path);
  if (Duration::rep keep = 0; lines >> keep >> found.bytes_per_second) found.keep = Duration(keep);
  return found;
}

}  // namespace logdisk

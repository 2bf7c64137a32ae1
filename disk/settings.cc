#include "disk/settings.h"

#include <cerrno>
#include <chrono>
#include <filesystem>
#include <string>
#include <string_view>

#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/base/units.h"
#include "engine/format/format.h"
#include "engine/store/host_base.h"
#include "engine/store/location.h"
#include "engine/store/log_device.h"
#include "replica/bucket.h"
#include "replica/source.h"

namespace logdisk {
namespace {

// The image records the path, so it must not depend on the working folder. Links stay, as they may outlast their
// target.
std::string parse_log_device(std::string_view value) {
  if (value.empty() || is_rbd(value)) {
    throw Error(EINVAL, "log-device={} is not a path; name a local file or block device", value);
  }
  std::string path = std::filesystem::absolute(value);
  if (path.size() > sizeof LogDeviceName::path) {
    throw Error(ENAMETOOLONG, "the path of log-device= has {} bytes; give one of at most {}", path.size(),
                sizeof LogDeviceName::path);
  }
  return path;
}

}  // namespace

bool Settings::set(std::string_view key, std::string_view value) {
  if (key == "cache") {
    cache_bytes = parse_size(value);
    if (cache_bytes < kMiB) throw Error(EINVAL, "cache={} is too small; give at least 1M", value);
  } else if (key == "cleaner") {
    cleaner = &policy_named(value);
  } else if (key == "fill-holes") {
    fill_holes = fill_holes_named(value);
  } else if (key == "history") {
    history = parse_duration(value);
  } else if (key == "history-interval") {
    history_interval = parse_duration(value);
    if (history_interval < std::chrono::milliseconds(100)) {
      throw Error(EINVAL, "history-interval={} is too short; give at least 100ms", value);
    }
  } else if (key == "log-device") {
    log_device = parse_log_device(value);
  } else if (key == "base") {
    base = replica::is_s3(value) ? replica::parse_location(value) : base_source(value);
  } else if (key == "log-size") {
    log_bytes = parse_size(value);
    if (log_bytes < kLeastLogBytes || log_bytes > kTiB) {
      throw Error(EINVAL, "log-size={} is out of range; give from 1M to 1T", value);
    }
  } else {
    return replica.set(key, value);
  }
  return true;
}

}  // namespace logdisk

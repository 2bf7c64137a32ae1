// Loads logdisk-s3.so. This file is linked into logdisk; the others in this folder form that module.
#include <memory>
#include <string>

#include "engine/base/error.h"
#include "engine/store/modules.h"
#include "replica/bucket.h"
#include "replica/s3/module.h"

namespace logdisk::replica {

std::unique_ptr<Bucket> open_s3_bucket(const std::string& url, Meter& meter) {
  static const OpenBucket loaded = reinterpret_cast<decltype(&logdisk_s3_module)>(load_module(
      {"logdisk-s3", "logdisk_s3_module", "a replica in S3", "libcurl4-openssl-dev, libssl-dev and libpugixml-dev"}))(
      LOGDISK_VERSION);
  if (loaded == nullptr)
    throw Error(ELIBACC, "logdisk-s3.so belongs to another version; install logdisk-s3 {}", LOGDISK_VERSION);
  return loaded(url, meter);
}

}  // namespace logdisk::replica

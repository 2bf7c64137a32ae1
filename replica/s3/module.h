// What passes between logdisk and logdisk-s3.so, the only part that links libcurl.
// Both sides come from the same logdisk release, so C++ objects and exceptions cross as they are.
#pragma once

#include "replica/bucket.h"

namespace logdisk::replica {

using OpenBucket = decltype(&open_s3_bucket);

// The module's one export. Returns null if `version` is not the module's own release.
extern "C" [[gnu::visibility("default")]] OpenBucket logdisk_s3_module(const char* version);

}  // namespace logdisk::replica

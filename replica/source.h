// How a user names a replica and its key.
#pragma once

#include <functional>
#include <memory>
#include <string>
#include <string_view>

#include "replica/bucket.h"

namespace logdisk::replica {

struct Source {
  std::string location;  // s3://BUCKET/PREFIX, or an absolute path.
  std::string key_path;  // Absolute, or empty for no key.
  // Stands in for the location's own bucket, in tests.
  std::function<std::unique_ptr<Bucket>(Meter&)> bucket;
};

// What a user typed, in a form that does not depend on the working folder. Throws EINVAL if it cannot be one.
std::string parse_location(std::string_view given);
// The same for all names of one folder, while those can be followed.
std::string canonical_location(const std::string& location);
// "none" gives the empty path.
std::string parse_key_path(std::string_view given);

// The passphrase in a key file, whichever editor saved that. The empty path has the empty one.
std::string read_key(const std::string& path);

}  // namespace logdisk::replica

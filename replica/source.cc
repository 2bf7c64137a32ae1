#include "replica/source.h"

#include <algorithm>
#include <cctype>
#include <cerrno>
#include <cstddef>
#include <filesystem>
#include <optional>
#include <string>
#include <string_view>
#include <system_error>
#include <vector>

#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/text_file.h"

namespace logdisk::replica {
namespace {

constexpr size_t kMaxLocationBytes = 500;
constexpr size_t kMaxKeyBytes = 4096;

void require_plain(std::string_view text, std::string_view what) {
  if (text.empty() || text.size() > kMaxLocationBytes || escape_controls(text) != text) {
    throw Error(EINVAL, "'{}' cannot name {}; give 1 to {} bytes without control characters", text, what,
                kMaxLocationBytes);
  }
}

void require_good_url(std::string_view url) {
  const std::string_view rest = url.substr(std::string_view("s3://").size());
  const std::string_view bucket = rest.substr(0, rest.find('/'));
  // The URL is not repeated, since it may hold a secret.
  if (rest.substr(0, rest.find('@')).find(':') != std::string_view::npos && rest.find('@') != std::string_view::npos)
    throw Error(EINVAL, "a replica's URL takes no keys; put them in ~/.aws/credentials, and give s3://BUCKET/PREFIX");
  const auto is_allowed = [](char letter) {
    return std::isalnum(static_cast<unsigned char>(letter)) != 0 || letter == '.' || letter == '-' || letter == '_';
  };
  if (bucket.empty() || bucket.starts_with('.') || !std::ranges::all_of(bucket, is_allowed))
    throw Error(EINVAL, "'{}' names no bucket; give s3://BUCKET/PREFIX, and any endpoint as AWS_ENDPOINT_URL", url);
  const std::string path = std::string(rest) + '/';
  for (const char* part : {"//", "/./", "/../"}) {
    if (path.find(part) != std::string::npos)
      throw Error(EINVAL, "the prefix in '{}' has '{}', which services read differently; leave that out", url, part);
  }
}

}  // namespace

std::string parse_location(std::string_view given) {
  const size_t least = is_s3(given) ? std::string_view("s3://").size() : 1;
  while (given.size() > least && given.ends_with('/')) given.remove_suffix(1);
  if (is_s3(given)) {
    require_good_url(given);
  } else if (const size_t colon = given.find(":/"); colon != std::string_view::npos && colon < given.find('/')) {
    throw Error(
        EINVAL,
        "'{}:' is no kind of replica; give s3://BUCKET/PREFIX or a folder, and any endpoint as AWS_ENDPOINT_URL",
        given.substr(0, colon));
  }
  std::string location = is_s3(given) || given.empty() ? std::string(given) : std::filesystem::absolute(given).string();
  require_plain(location, "a replica");
  return location;
}

std::string canonical_location(const std::string& location) {
  if (is_s3(location)) return location;
  std::error_code failed;
  std::string path = std::filesystem::weakly_canonical(location, failed);
  if (failed) return location;
  if (path.ends_with('/')) path.pop_back();
  return path;
}

std::string parse_key_path(std::string_view given) {
  require_plain(given, "a key file");
  return given == "none" ? "" : std::filesystem::absolute(given).string();
}

std::string read_key(const std::string& path) {
  if (path.empty()) return {};
  const std::optional<std::string> text = read_text_file(path, kMaxKeyBytes);
  if (!text)
    throw Error(ENOENT, "the key file '{}' does not exist; give the file that has the replica's passphrase", path);
  std::string key(trimmed(*text));
  if (key.empty()) {
    throw Error(EINVAL,
                "the key file '{}' is empty; put a passphrase in it, as from `head -c 32 /dev/urandom | base64`", path);
  }
  std::erase(key, '\r');
  return key;
}

}  // namespace logdisk::replica

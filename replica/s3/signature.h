// AWS Signature Version 4. Debian 12's libcurl has one, but it encodes queries wrongly.
#pragma once

#include <cstdint>
#include <ctime>
#include <map>
#include <string>
#include <string_view>

#include "replica/bytes.h"
#include "replica/s3/profile.h"

namespace logdisk::replica {

struct Request {
  std::string method;
  std::string path;  // Already encoded.
  std::map<std::string, std::string> query;
  std::map<std::string, std::string> headers;  // In lower case. All are signed.
  ByteSpan body;
  uint64_t most_reply_bytes = 0;

  [[nodiscard]] std::string query_text() const;
};

// Percent-encodes all but the unreserved characters, and those in `kept`.
std::string encode_for_url(std::string_view text, std::string_view kept = {});
std::string md5_in_base64(ByteSpan bytes);

// Adds the headers for the time, the body's hash, any token and the signature. `host` must be among them already.
void sign(Request& request, const Credentials& credentials, const std::string& region, std::time_t now);

}  // namespace logdisk::replica

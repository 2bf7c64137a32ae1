#include "replica/s3/signature.h"

#include <fmt/core.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>

#include <array>
#include <ctime>
#include <span>
#include <string>
#include <string_view>

#include "engine/base/error.h"

namespace logdisk::replica {
namespace {

using Digest = std::array<unsigned char, EVP_MAX_MD_SIZE>;

ByteSpan as_span(std::string_view text) { return std::as_bytes(std::span(text)); }
const unsigned char* unsigned_data(std::string_view text) {
  return reinterpret_cast<const unsigned char*>(text.data());
}

std::string digest(const EVP_MD* kind, ByteSpan bytes) {
  Digest made{};
  unsigned length = 0;
  if (EVP_Digest(bytes.data(), bytes.size(), made.data(), &length, kind, nullptr) != 1)
    throw Error(ENOTSUP, "OpenSSL cannot compute {}; check its configuration", EVP_MD_get0_name(kind));
  return {made.begin(), made.begin() + length};
}

std::string hmac(std::string_view key, std::string_view text) {
  Digest made{};
  unsigned length = 0;
  if (HMAC(EVP_sha256(), key.data(), static_cast<int>(key.size()), unsigned_data(text), text.size(), made.data(),
           &length) == nullptr)
    throw Error(ENOTSUP, "OpenSSL cannot compute an HMAC; check its configuration");
  return {made.begin(), made.begin() + length};
}

std::string in_hex(std::string_view bytes) {
  std::string text;
  for (const char byte : bytes) text += fmt::format("{:02x}", static_cast<unsigned char>(byte));
  return text;
}

}  // namespace

std::string encode_for_url(std::string_view text, std::string_view kept) {
  constexpr std::string_view kUnreserved = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-._~";
  std::string encoded;
  for (const char letter : text) {
    const bool plain =
        kUnreserved.find(letter) != std::string_view::npos || kept.find(letter) != std::string_view::npos;
    encoded += plain ? std::string(1, letter) : fmt::format("%{:02X}", static_cast<unsigned char>(letter));
  }
  return encoded;
}

std::string md5_in_base64(ByteSpan bytes) {
  const std::string sum = digest(EVP_md5(), bytes);
  Digest text{};
  return {text.begin(), text.begin() + EVP_EncodeBlock(text.data(), unsigned_data(sum), static_cast<int>(sum.size()))};
}

std::string Request::query_text() const {
  std::string text;
  for (const auto& [key, value] : query)
    text += fmt::format("{}{}={}", text.empty() ? "" : "&", key, encode_for_url(value));
  return text;
}

void sign(Request& request, const Credentials& credentials, const std::string& region, std::time_t now) {
  std::tm utc{};
  gmtime_r(&now, &utc);
  const std::string day = fmt::format("{:04}{:02}{:02}", utc.tm_year + 1900, utc.tm_mon + 1, utc.tm_mday);
  const std::string time = fmt::format("{}T{:02}{:02}{:02}Z", day, utc.tm_hour, utc.tm_min, utc.tm_sec);
  const std::string body_hash = in_hex(digest(EVP_sha256(), request.body));
  request.headers["x-amz-date"] = time;
  request.headers["x-amz-content-sha256"] = body_hash;
  if (!credentials.token.empty()) request.headers["x-amz-security-token"] = credentials.token;

  std::string lines;
  std::string names;
  for (const auto& [name, value] : request.headers) {
    lines += fmt::format("{}:{}\n", name, value);
    names += (names.empty() ? "" : ";") + name;
  }
  const std::string canonical = fmt::format("{}\n{}\n{}\n{}\n{}\n{}", request.method, request.path,
                                            request.query_text(), lines, names, body_hash);
  const std::string scope = fmt::format("{}/{}/s3/aws4_request", day, region);
  const std::string key = hmac(hmac(hmac(hmac("AWS4" + credentials.secret, day), region), "s3"), "aws4_request");
  const std::string signed_text =
      fmt::format("AWS4-HMAC-SHA256\n{}\n{}\n{}", time, scope, in_hex(digest(EVP_sha256(), as_span(canonical))));
  request.headers["authorization"] = fmt::format("AWS4-HMAC-SHA256 Credential={}/{}, SignedHeaders={}, Signature={}",
                                                 credentials.id, scope, names, in_hex(hmac(key, signed_text)));
}

}  // namespace logdisk::replica

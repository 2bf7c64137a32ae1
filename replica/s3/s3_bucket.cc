// A replica under a prefix in S3.
#include <fmt/core.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <ctime>
#include <memory>
#include <optional>
#include <pugixml.hpp>
#include <span>
#include <sstream>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "engine/base/error.h"
#include "engine/base/types.h"
#include "replica/bucket.h"
#include "replica/s3/http.h"
#include "replica/s3/module.h"
#include "replica/s3/profile.h"
#include "replica/s3/signature.h"

namespace logdisk::replica {
namespace {

constexpr size_t kMostDeletedAtOnce = 1000;
constexpr uint64_t kMostListingBytes = 8 * kMiB;
constexpr size_t kMostQuotedBytes = 200;

struct Address {
  std::string scheme;
  std::string host;
  std::string path;  // Of the bucket, without a slash at its end.
};

Address address_of(const Profile& profile, const std::string& bucket) {
  const bool is_amazon = profile.endpoint.empty();
  std::string url = is_amazon ? fmt::format("https://s3.{}.amazonaws.com{}", profile.region,
                                            profile.region.starts_with("cn-") ? ".cn" : "")
                              : profile.endpoint;
  if (url.find("://") == std::string::npos) url = "https://" + url;
  const size_t start = url.find("://") + 3;
  const size_t end = std::min(url.size(), url.find('/', start));
  Address address{url.substr(0, start), url.substr(start, end - start), url.substr(end)};
  // The endpoint is not repeated, since it may hold a secret.
  if ((address.scheme != "https://" && address.scheme != "http://") || address.host.empty() ||
      url.find_first_of("@?#") != std::string::npos)
    throw Error(EINVAL, "the AWS endpoint is malformed; write it like https://s3.example.com:9000, without keys");
  while (address.path.ends_with('/')) address.path.pop_back();
  // A wildcard certificate does not cover a name with dots.
  const bool by_host = profile.addressing_style == "virtual" || (is_amazon && profile.addressing_style != "path" &&
                                                                 bucket.find_first_of("._") == std::string::npos);
  by_host ? address.host.insert(0, bucket + '.') : address.path.append('/' + bucket);
  return address;
}

pugi::xml_node parse_xml(pugi::xml_document& document, const Response& response, const char* root) {
  return document.load_buffer(response.body.data(), response.body.size()) ? document.child(root) : pugi::xml_node();
}

class S3Bucket final : public Bucket {
 public:
  S3Bucket(const std::string& url, Meter& meter)
      : url_(url),
        bucket_(url.substr(kStart, url.find('/', kStart) - kStart)),
        prefix_((url + '/').substr(kStart + bucket_.size() + 1)),
        address_(address_of(profile_, bucket_)),
        http_(address_.scheme + address_.host, profile_.ca_bundle, meter) {}

  bool put(const std::string& name, ByteSpan bytes, Put mode) override {
    Request request{.method = "PUT", .path = path_of(name), .body = bytes};
    const bool conditional = mode == Put::kIfAbsent && takes_conditions_;
    if (conditional) request.headers["if-none-match"] = "*";
    const Response response = send(request);
    if (conditional && response.status == 501) {
      takes_conditions_ = false;
      return put(name, bytes, mode);
    }
    if (response.status != 200 && (!conditional || response.status != 412)) throw refusal("write", name, response);
    return response.status == 200;
  }

  std::optional<Bytes> get(const std::string& name, ByteRange range) override {
    Response response =
        send({.method = "GET",
              .path = path_of(name),
              .headers = {{"range", fmt::format("bytes={}-{}", range.offset, range.offset + range.bytes - 1)}},
              .most_reply_bytes = range.bytes});
    if (response.status == 206 || (response.status == 200 && range.offset == 0)) return std::move(response.body);
    if (response.status == 416) return Bytes();
    if (response.status == 404 && field_of(response, "Code") == "NoSuchKey") return std::nullopt;
    throw refusal("read", name, response);
  }

  std::vector<Listed> list(const std::string& folder) override {
    std::vector<Listed> found;
    Request request{.method = "GET",
                    .path = bucket_path(),
                    .query = {{"list-type", "2"}, {"prefix", prefix_ + folder + '/'}},
                    .most_reply_bytes = kMostListingBytes};
    for (;;) {
      const Response response = send(request);
      pugi::xml_document document;
      // Anything but a whole listing could pass for an empty replica.
      const pugi::xml_node result = parse_xml(document, response, "ListBucketResult");
      if (response.status != 200 || !result) throw refusal("list", folder, response);
      for (const pugi::xml_node& item : result.children("Contents")) {
        const std::string_view key = item.child_value("Key");
        if (key.starts_with(prefix_))
          found.push_back({std::string(key.substr(prefix_.size())), item.child("Size").text().as_ullong()});
      }
      if (!result.child("IsTruncated").text().as_bool()) return found;
      const std::string token = result.child_value("NextContinuationToken");
      if (token.empty() || std::exchange(request.query["continuation-token"], token) == token)
        throw Error(EPROTO, "the listing of '{}' does not go on; use a service that has ListObjectsV2", url_);
    }
  }

  void remove(std::span<const std::string> names) override {
    for (size_t done = 0; done < names.size(); done += kMostDeletedAtOnce) {
      const std::span some = names.subspan(done, std::min(kMostDeletedAtOnce, names.size() - done));
      if (some.size() > 1 && remove_together(some)) continue;
      for (const std::string& name : some) {
        const Response response = send({.method = "DELETE", .path = path_of(name)});
        if (response.status / 100 != 2 && field_of(response, "Code") != "NoSuchKey")
          throw refusal("remove", name, response);
      }
    }
  }

 private:
  static constexpr size_t kStart = std::string_view("s3://").size();

  [[nodiscard]] std::string bucket_path() const { return address_.path.empty() ? "/" : address_.path; }
  [[nodiscard]] std::string path_of(const std::string& name) const {
    return address_.path + '/' + encode_for_url(prefix_ + name, "/");
  }

  Response send(Request request) {
    request.headers["host"] = address_.host;
    sign(request, profile_.credentials(), profile_.region, std::time(nullptr));
    return http_.send(request);
  }

  // Returns false if the service cannot do that, or left some. Removing them one by one then tells why.
  bool remove_together(std::span<const std::string> names) {
    pugi::xml_document document;
    pugi::xml_node list = document.append_child("Delete");
    list.append_child("Quiet").text() = true;
    for (const std::string& name : names)
      list.append_child("Object").append_child("Key").text() = (prefix_ + name).c_str();
    std::ostringstream stream;
    document.save(stream, "", pugi::format_raw);
    const std::string text = stream.str();
    const ByteSpan body = std::as_bytes(std::span(text));
    const Response response = send(
        {"POST", bucket_path(), {{"delete", ""}}, {{"content-md5", md5_in_base64(body)}}, body, kMostListingBytes});
    if (may_pass(response)) throw refusal("remove", names.front(), response);
    const pugi::xml_node result = parse_xml(document, response, "DeleteResult");
    return response.status == 200 && !result.empty() && !result.child("Error");
  }

  static std::string field_of(const Response& response, const char* name) {
    pugi::xml_document document;
    return parse_xml(document, response, "Error").child_value(name);
  }

  // A conflict is another conditional write that is under way.
  static bool may_pass(const Response& response) {
    return (response.status >= 500 && response.status != 501) || response.status == 408 || response.status == 409 ||
           response.status == 429 || field_of(response, "Code") == "RequestTimeout";
  }

  [[nodiscard]] std::string remedy_for(const Response& response) const {
    const std::string code = field_of(response, "Code");
    const std::string region = response.region.empty() ? field_of(response, "Region") : response.region;
    if (!region.empty() && region != profile_.region) return "set AWS_REGION to " + quoted(region);
    if (code == "NoSuchBucket") return "create the bucket, or correct its name";
    if (response.status == 301 || response.status == 307) return "set AWS_REGION to the bucket's region";
    if (code == "InvalidObjectState")
      return "bring the object back from its archive, and remove the rule that put it there";
    if (code == "RequestTimeTooSkewed") return "set this machine's clock right";
    if (may_pass(response)) return "try again later";
    return response.status == 403 || response.status == 400
               ? "check the keys, the region, and the bucket's policy and quota"
               : "see that the endpoint is S3's";
  }

  // The service's words may repeat the request, and are then left out.
  [[nodiscard]] std::string quoted(std::string text) const {
    const Credentials keys = profile_.credentials();
    for (const std::string& secret : {keys.secret, keys.token, keys.id}) {
      if (!secret.empty() && text.find(secret) != std::string::npos) return {};
    }
    std::ranges::replace(text, ';', ',');
    std::ranges::replace_if(
        text, [](char letter) { return letter < ' ' || letter > '~'; }, '?');
    return text.substr(0, kMostQuotedBytes);
  }

  [[nodiscard]] Error refusal(std::string_view action, const std::string& name, const Response& response) const {
    std::string words = std::to_string(response.status);
    for (const char* field : {"Code", "Message"}) {
      if (const std::string text = quoted(field_of(response, field)); !text.empty()) words += ' ' + text;
    }
    return {may_pass(response) ? kPassingError : EREMOTEIO,
            "cannot {} '{}/{}': {} answers {}; {}",
            action,
            url_,
            name,
            address_.host,
            words,
            remedy_for(response)};
  }

  const Profile profile_;
  const std::string url_;
  const std::string bucket_;
  const std::string prefix_;  // Empty, or with a slash at its end.
  const Address address_;
  Http http_;
  std::atomic<bool> takes_conditions_ = true;
};

}  // namespace

OpenBucket logdisk_s3_module(const char* version) {
  const OpenBucket open = [](const std::string& url, Meter& meter) -> std::unique_ptr<Bucket> {
    return std::make_unique<S3Bucket>(url, meter);
  };
  return std::string_view(version) == LOGDISK_VERSION ? open : nullptr;
}

}  // namespace logdisk::replica

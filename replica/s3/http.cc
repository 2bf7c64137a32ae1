#include "replica/s3/http.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <memory>
#include <new>
#include <span>
#include <string>
#include <utility>

#include "engine/base/error.h"
#include "engine/base/types.h"

namespace logdisk::replica {
namespace {

constexpr long kConnectSeconds = 10;
constexpr long kSilentSeconds = 30;
// An error's text may be longer than the object that was asked for.
constexpr uint64_t kLeastReplyLimit = 64 * kKiB;
constexpr size_t kMostIdle = 8;

// What libcurl's callbacks share. No exception may pass through libcurl, so one is kept here.
struct Exchange {
  Meter& meter;
  ByteSpan body;
  uint64_t most_reply_bytes;
  size_t sent = 0;
  Response response;
  std::exception_ptr failure;

  template <class Work>
  static bool attempt(void* self, Work work) noexcept {
    auto& exchange = *static_cast<Exchange*>(self);
    try {
      work(exchange);
      return true;
    } catch (...) {
      exchange.failure = std::current_exception();
      return false;
    }
  }

  static size_t read(char* buffer, size_t /*one*/, size_t room, void* self) {
    size_t count = 0;
    const bool done = attempt(self, [&](Exchange& exchange) {
      count = std::min(room, exchange.body.size() - exchange.sent);
      std::ranges::copy(exchange.body.subspan(exchange.sent, count), reinterpret_cast<std::byte*>(buffer));
      exchange.sent += count;
      exchange.meter.count(count, 0);
    });
    return done ? count : CURL_READFUNC_ABORT;
  }

  // libcurl starts over if a kept connection turns out to be closed.
  static int seek(void* self, curl_off_t offset, int /*from_start*/) {
    static_cast<Exchange*>(self)->sent = offset;
    return CURL_SEEKFUNC_OK;
  }

  static size_t write(const char* data, size_t /*one*/, size_t count, void* self) {
    const bool done = attempt(self, [&](Exchange& exchange) {
      if (exchange.response.body.size() + count > exchange.most_reply_bytes)
        throw Error(EPROTO,
                    "the service sent more than was asked for; see that the endpoint is S3's, and serves ranges");
      append(exchange.response.body, std::as_bytes(std::span(data, count)));
      exchange.meter.count(0, count);
    });
    return done ? count : 0;
  }

  static int tick(void* self, curl_off_t /*a*/, curl_off_t /*b*/, curl_off_t /*c*/, curl_off_t /*d*/) {
    return attempt(self, [](Exchange& exchange) { exchange.meter.count(0, 0); }) ? 0 : 1;
  }
};

using HeaderList = std::unique_ptr<curl_slist, decltype(&curl_slist_free_all)>;

HeaderList list_headers(const Request& request) {
  // Waiting for "100 Continue" would cost a round trip.
  HeaderList list(curl_slist_append(nullptr, "Expect:"), curl_slist_free_all);
  for (const auto& [name, value] : request.headers) {
    if (!list || curl_slist_append(list.get(), fmt::format("{}: {}", name, value).c_str()) == nullptr)
      throw std::bad_alloc();
  }
  return list;
}

void set_callbacks(CURL* curl, Exchange& exchange) {
  curl_easy_setopt(curl, CURLOPT_READFUNCTION, &Exchange::read);
  curl_easy_setopt(curl, CURLOPT_SEEKFUNCTION, &Exchange::seek);
  curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, &Exchange::write);
  curl_easy_setopt(curl, CURLOPT_XFERINFOFUNCTION, &Exchange::tick);
  for (const CURLoption option : {CURLOPT_READDATA, CURLOPT_SEEKDATA, CURLOPT_WRITEDATA, CURLOPT_XFERINFODATA})
    curl_easy_setopt(curl, option, &exchange);
  curl_easy_setopt(curl, CURLOPT_NOPROGRESS, 0L);
}

void set_policy(CURL* curl) {
  curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
  curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, static_cast<long>(CURL_HTTP_VERSION_1_1));
  curl_easy_setopt(curl, CURLOPT_USERAGENT, "logdisk/" LOGDISK_VERSION);
  curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT, kConnectSeconds);
  curl_easy_setopt(curl, CURLOPT_LOW_SPEED_LIMIT, 1L);
  curl_easy_setopt(curl, CURLOPT_LOW_SPEED_TIME, kSilentSeconds);
  curl_easy_setopt(curl, CURLOPT_BUFFERSIZE, static_cast<long>(256 * kKiB));
  // Otherwise a cancelled request waits for a name server that does not answer.
  curl_easy_setopt(curl, CURLOPT_QUICK_EXIT, 1L);
}

}  // namespace

Http::Http(std::string origin, std::string ca_bundle, Meter& meter)
    : origin_(std::move(origin)), ca_bundle_(std::move(ca_bundle)), meter_(meter) {
  static const CURLcode started = curl_global_init(CURL_GLOBAL_DEFAULT);
  if (started != CURLE_OK) throw Error(ELIBBAD, "libcurl cannot start: {}; reinstall it", curl_easy_strerror(started));
}

Http::Handle Http::borrow() {
  const MutexLock lock(mutex_);
  if (idle_.empty()) idle_.emplace_back(curl_easy_init(), curl_easy_cleanup);
  Handle handle = std::move(idle_.back());
  idle_.pop_back();
  if (!handle) throw std::bad_alloc();
  return handle;
}

Response Http::send(const Request& request) {
  meter_.begin_request();
  Exchange exchange{meter_, request.body, std::max(request.most_reply_bytes, kLeastReplyLimit)};
  const HeaderList headers = list_headers(request);
  const std::string url = origin_ + request.path + (request.query.empty() ? "" : '?' + request.query_text());
  std::array<char, CURL_ERROR_SIZE> detail{};
  Handle handle = borrow();
  CURL* curl = handle.get();
  set_policy(curl);
  set_callbacks(curl, exchange);
  curl_easy_setopt(curl, CURLOPT_URL, url.c_str());
  curl_easy_setopt(curl, CURLOPT_HTTPHEADER, headers.get());
  curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, detail.data());
  curl_easy_setopt(curl, CURLOPT_UPLOAD, request.body.empty() ? 0L : 1L);
  curl_easy_setopt(curl, CURLOPT_INFILESIZE_LARGE, static_cast<curl_off_t>(request.body.size()));
  curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, request.method.c_str());
  if (!ca_bundle_.empty()) curl_easy_setopt(curl, CURLOPT_CAINFO, ca_bundle_.c_str());

  const CURLcode result = curl_easy_perform(curl);
  if (exchange.failure) std::rethrow_exception(exchange.failure);
  const char* cause = detail.front() != '\0' ? detail.data() : curl_easy_strerror(result);
  if (result == CURLE_PEER_FAILED_VERIFICATION || result == CURLE_SSL_CACERT_BADFILE)
    throw Error(EREMOTEIO, "{} cannot be trusted: {}; if it has its own authority, name that in AWS_CA_BUNDLE", origin_,
                cause);
  if (result != CURLE_OK)
    throw Error(kPassingError, "cannot reach {}: {}; check the network and the endpoint", origin_, cause);
  curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, &exchange.response.status);
  if (curl_header* region = nullptr;
      curl_easy_header(curl, "x-amz-bucket-region", 0, CURLH_HEADER, -1, &region) == CURLHE_OK)
    exchange.response.region = region->value;
  curl_easy_reset(curl);
  const MutexLock lock(mutex_);
  if (idle_.size() < kMostIdle) idle_.push_back(std::move(handle));
  return std::move(exchange.response);
}

}  // namespace logdisk::replica

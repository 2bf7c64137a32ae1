// HTTP requests through libcurl, on connections that are kept open. It follows no redirect, and verifies TLS.
#pragma once

#include <curl/curl.h>

#include <memory>
#include <string>
#include <vector>

#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "replica/bucket.h"
#include "replica/s3/signature.h"

namespace logdisk::replica {

struct Response {
  long status = 0;
  Bytes body;
  std::string region;  // The bucket's, if the service said it.
};

// Any thread may call.
class Http {
 public:
  // `origin` is like https://host:port. An empty `ca_bundle` means the system's.
  Http(std::string origin, std::string ca_bundle, Meter& meter);

  // Throws kPassingError if there is no whole answer.
  Response send(const Request& request);

 private:
  using Handle = std::unique_ptr<CURL, decltype(&curl_easy_cleanup)>;

  Handle borrow();

  const std::string origin_;
  const std::string ca_bundle_;
  Meter& meter_;
  Mutex mutex_;
  std::vector<Handle> idle_ GUARDED_BY(mutex_);
};

}  // namespace logdisk::replica

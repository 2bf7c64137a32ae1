// The way to a bucket: it repeats failed requests, caps and counts the traffic, and can be cut off.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "engine/base/clock.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "replica/bucket.h"
#include "replica/bytes.h"
#include "replica/source.h"

namespace logdisk::replica {

struct LinkFigures {
  uint64_t requests = 0;
  uint64_t sent_bytes = 0;
  uint64_t received_bytes = 0;
};

// Any thread may call.
class Link : Meter {
 public:
  struct Limits {
    uint64_t bytes_per_second = 0;  // Zero for no cap.
    int tries = 6;
  };

  Link(Source source, Clock& clock, Limits limits);

  // The bucket's methods, which throw ECANCELED after the deadline.
  void prepare() { bucket_->prepare(); }
  void put(const std::string& name, ByteSpan bytes);
  // Returns false if another object has the name. One with the same bytes is an earlier try's.
  bool put_new(const std::string& name, ByteSpan bytes);
  // Whether putting an object that exists, if absent, is refused.
  bool refuses_again(const std::string& name, ByteSpan bytes);
  std::optional<Bytes> get(const std::string& name, ByteRange range);
  // The objects in the folder that have our kind of name: their sizes, by number.
  std::map<uint64_t, uint64_t> list(std::string_view folder);
  void remove(std::span<const std::string> names);

  // From that reading of Clock::elapsed() on, requests are cancelled.
  void set_deadline(Duration deadline) { deadline_ = deadline; }
  // Closes the connections, as before a fork. No request may be running.
  void reconnect();

  [[nodiscard]] const Source& source() const { return source_; }
  [[nodiscard]] Clock& clock() const { return clock_; }
  // An object's path or URL, for messages.
  [[nodiscard]] std::string describe(const std::string& name) const { return source_.location + '/' + name; }
  [[nodiscard]] LinkFigures figures() const { return {requests_, sent_bytes_, received_bytes_}; }
  // How many threads may usefully make requests at once.
  [[nodiscard]] size_t width() const { return source_.bucket ? 1 : is_s3(source_.location) ? 8 : 2; }

 private:
  void begin_request() override;
  void count(uint64_t sent_bytes, uint64_t received_bytes) override;
  void pause(Duration time);
  template <class Request>
  auto patiently(Request request);

  const Source source_;
  Clock& clock_;
  const Limits limits_;
  std::unique_ptr<Bucket> bucket_;
  std::atomic<Duration> deadline_ = Duration::max();
  std::atomic<uint64_t> requests_ = 0;
  std::atomic<uint64_t> sent_bytes_ = 0;
  std::atomic<uint64_t> received_bytes_ = 0;
  Mutex mutex_;
  Duration paid_until_ GUARDED_BY(mutex_){};  // When the traffic so far is within the cap.
};

}  // namespace logdisk::replica

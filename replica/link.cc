#include "replica/link.h"

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>

#include "engine/base/error.h"
#include "engine/base/types.h"
#include "replica/bytes.h"
#include "replica/names.h"

namespace logdisk::replica {
namespace {

using namespace std::chrono_literals;

constexpr Duration kFirstPause = 100ms;
// A pause looks at the deadline this often.
constexpr Duration kPauseSlice = 50ms;

}  // namespace

Link::Link(Source source, Clock& clock, Limits limits) : source_(std::move(source)), clock_(clock), limits_(limits) {
  reconnect();
}

void Link::reconnect() {
  bucket_ = source_.bucket            ? source_.bucket(*this)
            : is_s3(source_.location) ? open_s3_bucket(source_.location, *this)
                                      : open_folder_bucket(source_.location, *this);
}

template <class Request>
auto Link::patiently(Request request) {
  Duration wait = kFirstPause;
  for (int tries = 1;; ++tries, wait *= 2) {
    try {
      return request();
    } catch (const Error& error) {
      if (error.code() != kPassingError || tries == limits_.tries || clock_.elapsed() + 2 * wait >= deadline_.load())
        throw;
    }
    // The clock's low bits spread out the servers that failed together.
    pause(wait + clock_.elapsed() * 997 % wait);
  }
}

void Link::put(const std::string& name, ByteSpan bytes) {
  patiently([&] { return bucket_->put(name, bytes, Bucket::Put::kAlways); });
}

bool Link::put_new(const std::string& name, ByteSpan bytes) {
  if (!refuses_again(name, bytes)) return true;
  const std::optional<Bytes> found = get(name, {0, bytes.size() + 1});
  return found && std::ranges::equal(*found, bytes);
}

bool Link::refuses_again(const std::string& name, ByteSpan bytes) {
  return !patiently([&] { return bucket_->put(name, bytes, Bucket::Put::kIfAbsent); });
}

std::optional<Bytes> Link::get(const std::string& name, ByteRange range) {
  return patiently([&] { return bucket_->get(name, range); });
}

std::map<uint64_t, uint64_t> Link::list(std::string_view folder) {
  std::map<uint64_t, uint64_t> sizes;
  for (const auto& [name, bytes] : patiently([&] { return bucket_->list(std::string(folder)); })) {
    if (const std::optional<uint64_t> number = number_in(folder, name)) sizes[*number] = bytes;
  }
  return sizes;
}

void Link::remove(std::span<const std::string> names) {
  if (!names.empty()) patiently([&] { bucket_->remove(names); });
}

void Link::begin_request() {
  pause({});
  ++requests_;
}

void Link::count(uint64_t sent_bytes, uint64_t received_bytes) {
  sent_bytes_ += sent_bytes;
  received_bytes_ += received_bytes;
  Duration owed{};
  if (limits_.bytes_per_second != 0 && sent_bytes + received_bytes != 0) {
    const MutexLock lock(mutex_);
    const Duration now = clock_.elapsed();
    const std::chrono::duration<double> cost(ratio(sent_bytes + received_bytes, limits_.bytes_per_second));
    // A little credit makes up for the time that the transfer itself took.
    paid_until_ = std::max(paid_until_, now - kPauseSlice) + std::chrono::ceil<Duration>(cost);
    owed = paid_until_ - now;
  }
  pause(owed);
}

void Link::pause(Duration time) {
  for (;; time -= kPauseSlice) {
    if (clock_.elapsed() >= deadline_.load())
      throw Error(ECANCELED, "the replica '{}' did not answer in time", source_.location);
    if (time <= Duration{}) return;
    clock_.sleep(std::min(time, kPauseSlice));
  }
}

}  // namespace logdisk::replica

// A base that is an NBD export.
#include <libnbd.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "engine/base/error.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/store/base_source.h"

namespace logdisk {
namespace {

// A server that is silent for this long counts as gone, so that it cannot hold up clients or a stop for ever.
constexpr int kSilenceMilliseconds = 15'000;
constexpr uint64_t kLongestRead = kMiB;

// It has one connection, since qemu-nbd allows no more by default. Threads take turns, and each has its pieces in
// flight together.
class NbdSource final : public BaseSource {
 public:
  explicit NbdSource(const std::string& uri) {
    const MutexLock lock(mutex_);
    check(handle_ ? nbd_set_uri_allow_local_file(handle(), true) : -1);
    check(nbd_add_meta_context(handle(), LIBNBD_CONTEXT_BASE_ALLOCATION));
    check(nbd_aio_connect_uri(handle(), uri.c_str()));
    while (nbd_aio_is_connecting(handle()) == 1) poll();
    bytes_ = check(nbd_get_size(handle()));
    unit_bytes_ = std::max<int64_t>(1, nbd_get_block_size(handle(), LIBNBD_SIZE_MINIMUM));
    const int64_t most = nbd_get_block_size(handle(), LIBNBD_SIZE_MAXIMUM);
    piece_bytes_ = most > 0 ? std::clamp<uint64_t>(most / unit_bytes_ * unit_bytes_, unit_bytes_,
                                                   std::max(unit_bytes_, kLongestRead))
                            : kLongestRead;
  }

  // Servers log a client that leaves without saying so.
  ~NbdSource() override {
    if (handle_ && nbd_aio_is_ready(handle_.get()) == 1) nbd_aio_disconnect(handle_.get(), 0);
  }

  Stamp stamp() override { return {bytes_}; }

  void read(uint64_t offset, std::span<std::byte> buffer) override {
    const uint64_t start = offset / unit_bytes_ * unit_bytes_;
    const uint64_t end = std::min(bytes_, divide_up(offset + buffer.size(), unit_bytes_) * unit_bytes_);
    std::vector<std::byte> units(end - start);
    bool is_whole = true;
    use_connection([&]() REQUIRES(mutex_) {
      std::vector<int64_t> cookies;
      for (uint64_t at = start; at < end; at += piece_bytes_) {
        cookies.push_back(
            check(nbd_aio_pread(handle(), &units[at - start], std::min(piece_bytes_, end - at), at, {}, 0)));
      }
      for (const int64_t cookie : cookies) is_whole &= await(cookie);
    });
    if (!is_whole) throw Error(kRangeUnreadable, "an I/O error between bytes {} and {}", start, end - 1);
    std::ranges::copy(std::span(units).subspan(offset - start, buffer.size()), buffer.begin());
  }

  uint64_t skip_holes(uint64_t offset, uint64_t end) override {
    const uint64_t start = offset / unit_bytes_ * unit_bytes_;
    const uint64_t bytes = std::min(end - start, kGiB) / unit_bytes_ * unit_bytes_;
    uint64_t zeroes = 0;
    use_connection([&]() REQUIRES(mutex_) {
      if (bytes == 0 || nbd_can_meta_context(handle(), LIBNBD_CONTEXT_BASE_ALLOCATION) != 1) return;
      const int64_t cookie =
          check(nbd_aio_block_status(handle(), bytes, start, {note_zeroes, &zeroes}, {}, LIBNBD_CMD_FLAG_REQ_ONE));
      if (!await(cookie)) zeroes = 0;
    });
    return std::clamp(start + zeroes, offset, end);
  }

 private:
  // NOLINTNEXTLINE(readability-non-const-parameter): libnbd's signature
  static int note_zeroes(void* zeroes, const char* /*context*/, uint64_t /*offset*/, uint32_t* words, size_t count,
                         int* /*error*/) {
    if (count >= 2 && (words[1] & LIBNBD_STATE_ZERO) != 0) *static_cast<uint64_t*>(zeroes) = words[0];
    return 0;
  }

  static int64_t check(int64_t result) {
    if (result >= 0) return result;
    const char* message = nbd_get_error();
    throw Error(EIO, "{}", message != nullptr ? message : "libnbd failed");
  }

  [[nodiscard]] nbd_handle* handle() const REQUIRES(mutex_) { return handle_.get(); }

  // A failure ends the connection, or a late reply would land in memory that the caller has given up.
  template <class Work>
  void use_connection(Work work) {
    const MutexLock lock(mutex_);
    if (!handle_) throw Error(EIO, "the connection was lost");
    try {
      work();
    } catch (const std::exception&) {
      handle_.reset();
      throw;
    }
  }

  void poll() REQUIRES(mutex_) {
    if (check(nbd_poll(handle(), kSilenceMilliseconds)) == 0)
      throw Error(ETIMEDOUT, "its server does not answer, or is busy with another client");
  }

  // Returns false if the server answered with EIO, which is no reason to leave it.
  bool await(int64_t cookie) REQUIRES(mutex_) {
    for (;; poll()) {
      const int done = nbd_aio_command_completed(handle(), cookie);
      if (done < 0 && nbd_get_errno() == EIO && nbd_aio_is_dead(handle()) == 0 && nbd_aio_is_closed(handle()) == 0)
        return false;
      if (check(done) != 0) return true;
    }
  }

  Mutex mutex_;
  std::unique_ptr<nbd_handle, decltype(&nbd_close)> handle_ GUARDED_BY(mutex_){nbd_create(), nbd_close};
  uint64_t bytes_ = 0;
  uint64_t unit_bytes_ = 1;
  uint64_t piece_bytes_ = kLongestRead;
};

}  // namespace

std::unique_ptr<BaseSource> open_nbd_source(const std::string& uri) { return std::make_unique<NbdSource>(uri); }

}  // namespace logdisk

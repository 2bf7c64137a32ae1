#include "engine/store/host_base.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/mutex.h"
#include "engine/base/padded_text.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/format/geometry.h"
#include "engine/store/base_source.h"
#include "engine/store/host_record.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

constexpr size_t kMaxSourceBytes = 4000;
// File systems and partition tables change their ends whenever they are used.
constexpr uint64_t kSampledEndBytes = kMiB;
constexpr uint64_t kScatteredSamples = 128;
constexpr int64_t kNanosecondsPerSecond = 1'000'000'000;

std::shared_ptr<BaseSource> open_source(const std::string& source) {
  return is_nbd_uri(source) ? open_nbd_source(source) : open_file_source(source);
}

// docs/format.md gives this method, since images record its result.
uint64_t hash_samples(BaseSource& source, uint64_t bytes) {
  std::vector<std::byte> samples;
  const auto add = [&](uint64_t offset, uint64_t most) {
    const uint64_t length = std::min(most, bytes - offset);
    samples.resize(samples.size() + length);
    source.read(offset, std::span(samples).last(length));
  };
  add(0, kSampledEndBytes);
  add(excess(bytes, kSampledEndBytes), kSampledEndBytes);
  for (uint64_t i = 0; i < kScatteredSamples; ++i)
    add(bytes / kBlockBytes * i / kScatteredSamples * kBlockBytes, kBlockBytes);
  return hash_of(samples);
}

void require_raw(BaseSource& source, uint64_t bytes, const std::string& name) {
  std::array<char, 8> head{};
  source.read(0, std::as_writable_bytes(std::span(head).first(std::min<uint64_t>(head.size(), bytes))));
  if (head == kSuperblockMagic)
    throw Error(EMEDIUMTYPE, "'{}' is a logdisk image; serve it, and give the URI of a snapshot", name);
  if (std::string_view(head.data(), 4) == "QFI\xfb") {
    throw Error(EMEDIUMTYPE,
                "'{}' is a qcow2 image; serve it with `qemu-nbd --read-only --persistent --shared=0`, and give its URI",
                name);
  }
}

class HostBase final : public Base {
 public:
  HostBase(const BaseItem& item, uint64_t store_id, uint64_t image_id, const std::string& chosen)
      : item_(item),
        store_id_(store_id),
        image_id_(image_id),
        record_(read_host_record(store_id, image_id)),
        source_(chosen.empty() && record_ ? record_->text : chosen) {}

  void read(Lba first, std::span<Block> blocks) override {
    const std::span buffer = std::as_writable_bytes(blocks);
    const uint64_t bytes = std::min<uint64_t>(buffer.size(), excess(item_.size.bytes(), byte_offset(first)));
    std::ranges::fill(buffer.subspan(bytes), std::byte{});
    use([&](BaseSource& source) { source.read(byte_offset(first), buffer.first(bytes)); });
  }

  Lba skip_holes(Lba from, Lba end) override {
    const uint64_t limit = std::min(byte_offset(end), item_.size.bytes());
    uint64_t data = 0;
    use([&](BaseSource& source) { data = source.skip_holes(byte_offset(from), limit); });
    return data == limit ? end : Lba{data / kBlockBytes};
  }

  void verify() override {
    use([&](BaseSource& source) { require_same_samples(source); });
  }

  void require_still_there() override {
    if (is_nbd_uri(source_)) return;
    BaseSource::Stamp held;
    BaseSource::Stamp found;
    use([&](BaseSource& source) { held = source.stamp(); });
    if (!succeeds([&] { found = open_file_source(source_)->stamp(); }) || found != held) {
      throw Error(kBaseError,
                  "the base '{}' was removed or replaced, and can be read only until the server stops; run `logdisk "
                  "flatten` now, or put it back",
                  source_);
    }
  }

  [[nodiscard]] std::string source() const override { return source_; }

  [[nodiscard]] std::string failure() const override {
    const MutexLock lock(failure_mutex_);
    return failure_;
  }

 private:
  struct Opened {
    std::shared_ptr<BaseSource> source;
    BaseSource::Stamp stamp;
    bool is_new = false;
  };

  // A connection that has been idle may have ended unnoticed, so an old one's failure gets a second try.
  void use(const std::function<void(BaseSource&)>& work) {
    const uint64_t failed_before = failed_openings_;
    for (int tries = 1;; ++tries) {
      Opened opened;
      try {
        opened = open(failed_before);
        work(*opened.source);
        // The time of a file changes before its bytes do.
        if (opened.source->stamp() != opened.stamp) throw changed("it was written to");
        return set_failure({});
      } catch (const Error& error) {
        if (opened.source && error.code() != kRangeUnreadable) {
          close(opened);
          if (!opened.is_new && tries == 1) continue;
        }
        const Error failure = error.code() == ESTALE || source_.empty() ? error : cannot_read(error);
        set_failure(failure.what());
        throw Error(kBaseError, "{}", failure.what());
      }
    }
  }

  // Those who waited for an attempt share its failure, so that a silent server does not cost each of them a timeout.
  Opened open(uint64_t failed_before) {
    const MutexLock lock(mutex_);
    if (opened_.source) return opened_;
    if (failed_openings_ != failed_before) throw Error(*opening_error_);
    try {
      return open_anew();
    } catch (const Error& error) {
      opening_error_ = error;
      ++failed_openings_;
      throw;
    }
  }

  Opened open_anew() REQUIRES(mutex_) {
    if (source_.empty()) {
      throw Error(EPERM,
                  "the image needs a base, which it says is '{}', but nobody here has agreed to that for this copy of "
                  "the image; if you trust it, serve the image once with base= naming it",
                  text_of(item_.source));
    }
    const std::shared_ptr<BaseSource> source = open_source(source_);
    const BaseSource::Stamp stamp = source->stamp();
    if (stamp.bytes != item_.size.bytes())
      throw changed(fmt::format("it has {} bytes, not {}", stamp.bytes, item_.size.bytes()));
    require_same_samples(*source);
    require_same_time(stamp);
    if (const HostRecord now{source_, stamp.modified_nanoseconds}; now != record_)
      write_host_record(store_id_, image_id_, *(record_ = now), "base");
    opened_ = {source, stamp};
    return {source, stamp, true};
  }

  void close(const Opened& failed) {
    const MutexLock lock(mutex_);
    if (opened_.source == failed.source) opened_ = {};
  }

  void require_same_samples(BaseSource& source) const {
    if (hash_samples(source, item_.size.bytes()) != item_.samples) throw changed("it holds other data");
  }

  // Only a file that the operator names for the first time may have another time, as a copy does.
  void require_same_time(const BaseSource::Stamp& stamp) const REQUIRES(mutex_) {
    const bool on_record = record_ && record_->text == source_;
    const int64_t expected = on_record ? record_->modified_nanoseconds : item_.modified_nanoseconds;
    if (stamp.modified_nanoseconds == expected) return;
    if (on_record || (stamp.file != 0 && stamp.file == item_.file)) {
      throw Error(ESTALE,
                  "the base '{}' has changed since the image was made, going by its time of modification; put the "
                  "original back, or if only the time is wrong, run `touch -d @{}.{:09}` on it",
                  source_, expected / kNanosecondsPerSecond, expected % kNanosecondsPerSecond);
    }
    log(LogLevel::kWarning, fmt::format("the base '{}' is not the file that the image was made from, and is taken for "
                                        "a copy since its size and samples agree",
                                        source_));
  }

  [[nodiscard]] Error changed(std::string_view how) const {
    return {ESTALE,
            "the base '{}' has changed since the image was made: {}; put the original back, or give base= naming a "
            "copy of it",
            source_, how};
  }

  [[nodiscard]] Error cannot_read(const Error& error) const {
    return {EIO,
            "the base '{}' cannot be read: {}; bring it back, or serve the image with base= naming where it is now",
            source_, error.cause()};
  }

  void set_failure(std::string failure) {
    const MutexLock lock(failure_mutex_);
    failure_ = std::move(failure);
  }

  const BaseItem item_;
  const uint64_t store_id_;
  const uint64_t image_id_;
  Mutex mutex_;  // Held while the source is opened.
  std::optional<HostRecord> record_ GUARDED_BY(mutex_);
  const std::string source_;
  Opened opened_ GUARDED_BY(mutex_);
  std::optional<Error> opening_error_ GUARDED_BY(mutex_);
  std::atomic<uint64_t> failed_openings_ = 0;
  mutable Mutex failure_mutex_;  // Taken last, even after the engine's lock.
  std::string failure_ GUARDED_BY(failure_mutex_);
};

}  // namespace

std::string base_source(std::string_view given) {
  if (given.empty() || is_rbd(given) || given.size() > kMaxSourceBytes) {
    throw Error(EINVAL, "'{}' cannot be a base; give a raw file, a block device or an NBD URI", given);
  }
  std::string source(given);
  if (!is_nbd_uri(source)) return std::filesystem::absolute(source);
  for (const std::string_view key : {"socket=", "tls-psk-file=", "tls-certificates="}) {
    const size_t found = source.find(key, source.find('?'));
    if (found == std::string::npos) continue;
    const std::string_view path = given.substr(found + key.size());
    if (!path.starts_with('/') && !path.starts_with("%2F") && !path.starts_with("%2f")) {
      throw Error(EINVAL, "the base '{}' would depend on the working folder; give {} an absolute path", given, key);
    }
  }
  return source;
}

BaseItem examine_base(const std::string& source, const std::string& image) {
  if (!is_nbd_uri(source) && !is_rbd(image) && share_storage(source, image)) {
    throw Error(EINVAL, "'{}' is the base itself, which must never be written; give another image", image);
  }
  try {
    const std::shared_ptr<BaseSource> opened = open_source(source);
    const BaseSource::Stamp stamp = opened->stamp();
    if (stamp.bytes == 0 || stamp.bytes > kMaxDiskBytes) throw Error(EINVAL, "it has {} bytes", stamp.bytes);
    if (!is_nbd_uri(source)) require_raw(*opened, stamp.bytes, source);
    BaseItem item{
        DiskSize::of(stamp.bytes), {}, hash_samples(*opened, stamp.bytes), stamp.modified_nanoseconds, stamp.file};
    set_text(item.source, source);
    return item;
  } catch (const Error& error) {
    if (error.code() == EMEDIUMTYPE) throw;
    throw Error(error.code(),
                "'{}' cannot be a base: {}; give a raw file, a block device or an NBD URI that can be read", source,
                error.cause());
  }
}

std::shared_ptr<Base> make_host_base(const BaseItem& item, uint64_t store_id, uint64_t image_id,
                                     const std::string& chosen) {
  return std::make_shared<HostBase>(item, store_id, image_id, chosen);
}

}  // namespace logdisk

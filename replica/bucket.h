// Where a replica's objects are kept: a folder, or a prefix in S3.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "engine/base/types.h"
#include "replica/bytes.h"

namespace logdisk::replica {

// The code of an error that is worth another try. The request may still take effect, at any later time.
inline constexpr int kPassingError = ECOMM;

// Sees a bucket's traffic. Each method may sleep, and may throw to cancel the request.
class Meter {
 public:
  virtual ~Meter() = default;
  virtual void begin_request() = 0;
  // Also called now and then while nothing moves.
  virtual void count(uint64_t sent_bytes, uint64_t received_bytes) = 0;
};

// Any thread may call. An object's name is a folder, a slash and a word. No message of an error holds a secret.
class Bucket {
 public:
  struct Listed {
    std::string name;
    uint64_t bytes;
  };
  enum class Put { kAlways, kIfAbsent };

  virtual ~Bucket() = default;

  // Makes what a new replica needs before its first object.
  virtual void prepare() {}
  // The object appears whole, and is durable on return. Returns false if kIfAbsent found the name taken.
  virtual bool put(const std::string& name, ByteSpan bytes, Put mode) = 0;
  // Nothing if it is missing, and less than the range if it ends sooner.
  virtual std::optional<Bytes> get(const std::string& name, ByteRange range) = 0;
  virtual std::vector<Listed> list(const std::string& folder) = 0;
  virtual void remove(std::span<const std::string> names) = 0;
};

inline bool is_s3(std::string_view location) { return location.starts_with("s3://"); }

// These make no request. `meter` must outlive the bucket.
std::unique_ptr<Bucket> open_folder_bucket(const std::string& path, Meter& meter);
std::unique_ptr<Bucket> open_s3_bucket(const std::string& url, Meter& meter);

}  // namespace logdisk::replica

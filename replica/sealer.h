// Compresses a unit, a head or a hold, and encrypts or checksums it, tied to its place in its replica.
#pragma once

#include <array>
#include <cstdint>
#include <string>

#include "replica/bytes.h"
#include "replica/format.h"

namespace logdisk::replica {

// Any thread may call.
class Sealer {
 public:
  struct Place {
    enum Kind : uint64_t { kUnit, kHead, kHold };

    Kind kind;
    uint64_t number;
    uint64_t offset = 0;
  };

  // For a new replica, which is encrypted unless `key` is empty.
  static Sealer make(const std::string& key, uint64_t replica_id);
  // Throws EKEYREJECTED if the key does not suit the replica, and kObjectError if the preamble is bad.
  // Those errors have only the cause.
  Sealer(const Preamble& preamble, const std::string& key);

  [[nodiscard]] const Preamble& preamble() const { return preamble_; }

  // Appends to `sealed`.
  void seal(ByteSpan plain, const Place& place, Bytes& sealed) const;
  // Throws kObjectError, with only the cause, unless seal() made `sealed` for this place, of at most `most_bytes`.
  [[nodiscard]] Bytes open(ByteSpan sealed, const Place& place, uint64_t most_bytes) const;

 private:
  using Key = std::array<unsigned char, 32>;
  using Check = decltype(Preamble::key_check);

  explicit Sealer(const Preamble& preamble) : preamble_(preamble) {}
  Check derive_key(const std::string& key);
  [[nodiscard]] Bytes context(const Place& place) const;

  Preamble preamble_;
  Key key_{};
};

// A random number that is not zero.
uint64_t random_id();

}  // namespace logdisk::replica

#include "replica/sealer.h"

#include <sodium.h>
#include <xxhash.h>
#include <zstd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <new>
#include <span>
#include <string>

#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"

namespace logdisk::replica {
namespace {

constexpr int kZstdLevel = 1;
// libsodium's limits for interactive use. A server derives the key at each start.
constexpr uint32_t kPasses = 2;
constexpr uint32_t kMemoryKib = 64 * kKiB;
// A preamble is not authenticated until the key is derived, so what it may ask for is bounded.
constexpr uint32_t kMostPasses = 8;
constexpr uint32_t kMostMemoryKib = 128 * kKiB;
constexpr size_t kNonceBytes = crypto_aead_xchacha20poly1305_ietf_NPUBBYTES;
constexpr size_t kTagBytes = crypto_aead_xchacha20poly1305_ietf_ABYTES;

unsigned char* raw(std::byte* bytes) { return reinterpret_cast<unsigned char*>(bytes); }
const unsigned char* raw(const std::byte* bytes) { return reinterpret_cast<const unsigned char*>(bytes); }

void start_sodium() {
  if (sodium_init() < 0) throw Error(EIO, "libsodium cannot start; see that the system has a source of random numbers");
}

XXH128_canonical_t plain_tag(ByteSpan frame, ByteSpan context) {
  XXH128_canonical_t tag{};
  XXH128_canonicalFromHash(&tag, XXH3_128bits_withSeed(frame.data(), frame.size(), hash_of(context)));
  return tag;
}

size_t compress(ByteSpan plain, std::span<std::byte> room) {
  thread_local const std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> compressor(ZSTD_createCCtx(), ZSTD_freeCCtx);
  if (!compressor) throw std::bad_alloc();
  const size_t bytes =
      ZSTD_compressCCtx(compressor.get(), room.data(), room.size(), plain.data(), plain.size(), kZstdLevel);
  if (ZSTD_isError(bytes) != 0) throw Error(ENOMEM, "cannot compress: {}", ZSTD_getErrorName(bytes));
  return bytes;
}

Bytes decompress(ByteSpan frame, uint64_t most_bytes) {
  const uint64_t bytes = ZSTD_getFrameContentSize(frame.data(), frame.size());
  if (bytes > most_bytes) throw Error(kObjectError, "its contents have no size, or too large a one");
  Bytes plain(bytes);
  if (ZSTD_decompress(plain.data(), plain.size(), frame.data(), frame.size()) != bytes)
    throw Error(kObjectError, "it cannot be decompressed");
  return plain;
}

}  // namespace

Sealer Sealer::make(const std::string& key, uint64_t replica_id) {
  Sealer made(Preamble{.magic = kHeadMagic, .version = kReplicaVersion, .replica_id = replica_id});
  if (key.empty()) return made;
  start_sodium();
  Preamble& preamble = made.preamble_;
  preamble.encrypted = 1;
  preamble.passes = kPasses;
  preamble.memory_kib = kMemoryKib;
  randombytes_buf(preamble.salt.data(), preamble.salt.size());
  preamble.key_check = made.derive_key(key);
  return made;
}

Sealer::Sealer(const Preamble& preamble, const std::string& key) : preamble_(preamble) {
  if (preamble.magic != kHeadMagic || preamble.version == 0 || preamble.encrypted > 1)
    throw Error(kObjectError, "it is not a head");
  if (preamble.version > kReplicaVersion)
    throw Error(kObjectError, "it has format version {}, which needs a later logdisk", preamble.version);
  if (key.empty() && preamble.encrypted != 0) throw Error(EKEYREJECTED, "is encrypted, and no key was given");
  if (!key.empty() && preamble.encrypted == 0) throw Error(EKEYREJECTED, "is not encrypted, but a key was given");
  if (!key.empty() && derive_key(key) != preamble.key_check) throw Error(EKEYREJECTED, "has another key");
}

Sealer::Check Sealer::derive_key(const std::string& key) {
  if (preamble_.passes == 0 || preamble_.passes > kMostPasses || preamble_.memory_kib < 8 ||
      preamble_.memory_kib > kMostMemoryKib)
    throw Error(kObjectError, "its key's parameters are out of range");
  start_sodium();
  std::array<unsigned char, sizeof(Key) + sizeof(Check)> derived{};
  if (crypto_pwhash(derived.data(), derived.size(), key.data(), key.size(), preamble_.salt.data(), preamble_.passes,
                    preamble_.memory_kib * kKiB, crypto_pwhash_ALG_ARGON2ID13) != 0) {
    throw Error(ENOMEM, "the replica's key needs {} MiB to derive; give the process more memory",
                preamble_.memory_kib / kKiB);
  }
  Check check{};
  std::copy_n(derived.begin(), key_.size(), key_.begin());
  std::copy_n(derived.begin() + key_.size(), check.size(), check.begin());
  return check;
}

Bytes Sealer::context(const Place& place) const {
  Bytes bytes;
  append(bytes, bytes_of(preamble_));
  append(bytes, bytes_of(place));
  return bytes;
}

void Sealer::seal(ByteSpan plain, const Place& place, Bytes& sealed) const {
  const Bytes bound = context(place);
  const size_t start = sealed.size();
  const size_t lead = kTagBytes + (preamble_.encrypted != 0 ? kNonceBytes : 0);
  sealed.resize(start + lead + ZSTD_compressBound(plain.size()));
  sealed.resize(start + lead + compress(plain, std::span(sealed).subspan(start + lead)));
  const std::span frame = std::span(sealed).subspan(start + lead);
  if (preamble_.encrypted == 0) {
    std::ranges::copy(bytes_of(plain_tag(frame, bound)), &sealed[start]);
    return;
  }
  unsigned char* nonce = raw(&sealed[start + kTagBytes]);
  randombytes_buf(nonce, kNonceBytes);
  crypto_aead_xchacha20poly1305_ietf_encrypt_detached(raw(frame.data()), raw(&sealed[start]), nullptr,
                                                      raw(frame.data()), frame.size(), raw(bound.data()), bound.size(),
                                                      nullptr, nonce, key_.data());
}

Bytes Sealer::open(ByteSpan sealed, const Place& place, uint64_t most_bytes) const {
  const Bytes bound = context(place);
  const size_t lead = kTagBytes + (preamble_.encrypted != 0 ? kNonceBytes : 0);
  if (sealed.size() <= lead) throw Error(kObjectError, "it is too short");
  const ByteSpan frame = sealed.subspan(lead);
  if (preamble_.encrypted == 0) {
    if (std::ranges::equal(bytes_of(plain_tag(frame, bound)), sealed.first(kTagBytes)))
      return decompress(frame, most_bytes);
  } else if (Bytes decrypted(frame.size());
             crypto_aead_xchacha20poly1305_ietf_decrypt_detached(
                 raw(decrypted.data()), nullptr, raw(frame.data()), frame.size(), raw(sealed.data()), raw(bound.data()),
                 bound.size(), raw(&sealed[kTagBytes]), key_.data()) == 0) {
    return decompress(decrypted, most_bytes);
  }
  throw Error(kObjectError, "it was altered, or is another object");
}

uint64_t random_id() {
  start_sodium();
  uint64_t id = 0;
  randombytes_buf(&id, sizeof id);
  return id | 1;
}

}  // namespace logdisk::replica

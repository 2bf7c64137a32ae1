#include "replica/archive.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "engine/base/types.h"
#include "replica/bytes.h"
#include "replica/format.h"
#include "replica/names.h"

namespace logdisk::replica {

std::optional<Head> Archive::newest_head() {
  // The writer may remove a head just after it was listed, but only once there is a newer one.
  for (uint64_t tried = 0;;) {
    const std::map<uint64_t, uint64_t> heads = link.list(kHeads);
    if (heads.empty()) return std::nullopt;
    const uint64_t newest = heads.rbegin()->first;
    if (std::exchange(tried, newest) == newest) return read_head(newest);
    if (std::optional<Head> head = try_head(newest)) return head;
  }
}

Head Archive::require_newest_head() {
  if (std::optional<Head> head = newest_head()) return std::move(*head);
  throw Error(ENOENT, "there is no replica at '{}', since it has nothing in {}/; give the location that replica= had",
              link.source().location, kHeads);
}

Head Archive::read_head(uint64_t number) {
  if (std::optional<Head> head = try_head(number)) return std::move(*head);
  throw bad_object(object_name(kHeads, number), "it is missing");
}

std::optional<Head> Archive::try_head(uint64_t number) {
  const std::string name = object_name(kHeads, number);
  const std::optional<Bytes> bytes = link.get(name, {0, kMaxHeadBytes});
  if (!bytes) return std::nullopt;
  try {
    ByteSpan rest(*bytes);
    const std::shared_ptr<const Sealer> opener = sealer_for(take_item<Preamble>(rest));
    Head head = Head::parse(opener->open(rest, {Sealer::Place::kHead, number}, kMaxHeadBytes));
    if (head.ledger.number != number) throw Error(kObjectError, "it is another head");
    use_sealer(opener);
    return head;
  } catch (const Error& error) {
    if (error.code() == kObjectError) throw bad_object(name, error.what());
    if (error.code() != EKEYREJECTED) throw;
    const std::string& path = link.source().key_path;
    throw Error(
        EKEYREJECTED,
        "the replica's '{}' {}{}; give the key that it was made with as --key or replica-key=, or none if it had none",
        link.describe(name), error.what(), path.empty() ? "" : fmt::format(" ('{}' does not open it)", path));
  }
}

std::shared_ptr<const Sealer> Archive::sealer_for(const Preamble& preamble) {
  if (std::shared_ptr<const Sealer> known = sealer(); known && known->preamble() == preamble) return known;
  return std::make_shared<Sealer>(preamble, key_);
}

void Archive::begin(uint64_t replica_id) { use_sealer(std::make_shared<Sealer>(Sealer::make(key_, replica_id))); }

void Archive::use_sealer(std::shared_ptr<const Sealer> sealer) {
  const MutexLock lock(mutex_);
  if (sealer_ == sealer) return;
  sealer_ = std::move(sealer);
  for (UnitCache* cache : {&sealed_units, &open_units_}) cache->clear();
}

Bytes Archive::seal_head(const Head& head) const {
  const Bytes plain = head.encode();
  if (plain.size() > kMaxHeadBytes - kMiB)
    throw Error(EFBIG, "the replica has too many points to list; delete snapshots, or lower replica-keep=");
  const std::shared_ptr<const Sealer> used = sealer();
  Bytes bytes;
  append(bytes, bytes_of(used->preamble()));
  used->seal(plain, {Sealer::Place::kHead, head.ledger.number}, bytes);
  return bytes;
}

std::shared_ptr<const Sealer> Archive::sealer() const {
  const MutexLock lock(mutex_);
  return sealer_;
}

std::shared_ptr<const Bytes> Archive::read_unit(const UnitRef& unit, uint64_t ahead) {
  if (UnitCache::Found open = open_units_.find(unit); open.bytes && open.range == unit) return std::move(open.bytes);
  UnitCache::Found found = sealed_units.find(unit);
  const bool is_new = !found.bytes;
  if (is_new) {
    found.bytes =
        std::make_shared<Bytes>(read_pack(unit.pack, {unit.offset, std::max<uint64_t>(unit.bytes, ahead)}, unit.bytes));
    found.range = {unit.pack, unit.offset, static_cast<uint32_t>(found.bytes->size())};
  }
  const ByteSpan sealed = ByteSpan(*found.bytes).subspan(unit.offset - found.range.offset, unit.bytes);
  std::shared_ptr<const Bytes> plain;
  try {
    plain = std::make_shared<Bytes>(open_unit(unit, sealed));
  } catch (const Error&) {
    // Once the object is put back, it must be fetched again.
    sealed_units.clear();
    throw;
  }
  if (is_new && ahead != 0) sealed_units.add(found.range, found.bytes);
  open_units_.add(unit, plain);
  return plain;
}

Bytes Archive::read_pack(PackId pack, ByteRange range, uint64_t least_bytes) {
  const std::string name = object_name(kPacks, pack.value);
  std::optional<Bytes> bytes = link.get(name, range);
  if (!bytes || bytes->size() < least_bytes) throw bad_object(name, bytes ? "it is too short" : "it is missing");
  return std::move(*bytes);
}

Bytes Archive::open_unit(const UnitRef& unit, ByteSpan sealed) const {
  try {
    return sealer()->open(sealed, {Sealer::Place::kUnit, unit.pack.value, unit.offset}, kUnitBytes);
  } catch (const Error& error) {
    throw bad_object(object_name(kPacks, unit.pack.value), error.what());
  }
}

Error Archive::bad_object(const std::string& name, std::string_view cause) const {
  const std::string_view otherwise = name.starts_with(kHeads)
                                         ? "remove it to fall back on the head before, if there is one"
                                         : "try another point, and give the server a new replica";
  return {kObjectError, "the replica's '{}' cannot be used: {}; put the original back, or {}", link.describe(name),
          cause, otherwise};
}

}  // namespace logdisk::replica

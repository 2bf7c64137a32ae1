// A replica with its key: reads and writes heads, and reads units. Any thread may call.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/mutex.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "replica/bytes.h"
#include "replica/format.h"
#include "replica/head.h"
#include "replica/link.h"
#include "replica/sealer.h"
#include "replica/source.h"
#include "replica/unit_cache.h"

namespace logdisk::replica {

// Each method throws kObjectError, and names the object, if one is missing or is not what was written.
class Archive {
 public:
  // It reads the key file, but makes no request.
  Archive(const Source& source, Clock& clock, Link::Limits limits = {})
      : link(source, clock, limits), key_(read_key(source.key_path)) {}

  // ---- Heads. Reading one also finds the key, which all that follows needs. They throw EKEYREJECTED for a wrong one.

  // Nothing if the replica is empty.
  std::optional<Head> newest_head();
  // Throws ENOENT for an empty replica.
  Head require_newest_head();
  Head read_head(uint64_t number);
  // Makes the key of a replica that has no head yet.
  void begin(uint64_t replica_id);
  [[nodiscard]] Bytes seal_head(const Head& head) const;
  [[nodiscard]] std::shared_ptr<const Sealer> sealer() const;
  // Takes the key from another Archive of the same replica.
  void use_sealer(std::shared_ptr<const Sealer> sealer);

  // ---- Units

  // It may fetch `ahead` bytes of the pack in all, for the units that follow.
  std::shared_ptr<const Bytes> read_unit(const UnitRef& unit, uint64_t ahead = 0);
  // For a caller that fetches and caches by itself. The range may end early, as the pack does.
  Bytes read_pack(PackId pack, ByteRange range, uint64_t least_bytes);
  [[nodiscard]] Bytes open_unit(const UnitRef& unit, ByteSpan sealed) const;

  [[nodiscard]] Error bad_object(const std::string& name, std::string_view cause) const;

  Link link;
  UnitCache sealed_units{12 * kMiB};

 private:
  std::optional<Head> try_head(uint64_t number);
  std::shared_ptr<const Sealer> sealer_for(const Preamble& preamble);

  const std::string key_;
  UnitCache open_units_{4 * kMiB};
  mutable Mutex mutex_;
  std::shared_ptr<const Sealer> sealer_ GUARDED_BY(mutex_);
};

}  // namespace logdisk::replica

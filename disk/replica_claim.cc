#include "disk/replica_claim.h"

#include <array>
#include <cerrno>
#include <optional>
#include <span>
#include <string>
#include <utility>

#include "disk/replica_shipment.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/padded_text.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "replica/format.h"
#include "replica/retention.h"

namespace logdisk {
namespace {

// What a head says in place of its image's id, which must stay secret.
uint64_t image_tag(uint64_t image_id) {
  const std::array words{image_id, ~image_id};
  return hash_of(std::as_bytes(std::span(words)));
}

}  // namespace

ReplicaMarks ReplicaClaim::marks() const {
  const Lock lock(engine_.mutex());
  return engine_.cuts().marks();
}

void ReplicaClaim::require_ours(const replica::Archive& archive, const std::optional<replica::Head>& newest) const {
  const std::string& location = archive.link.source().location;
  // A mount may be missing, and a new replica in its place would be on the wrong disk.
  if (!newest && (has_claimed_ || (marks().location == location_tag(archive) && !may_take_over_))) {
    throw Error(
        ENOENT,
        "the replica '{}' has gone; mount or put it back, or start the server with takeover=true to begin a new one",
        location);
  }
  if (!newest) return;
  const replica::Ledger& ledger = newest->ledger;
  // Two servers must not take it from each other in turn.
  const bool is_displaced = has_claimed_ && ledger.writer != writer_;
  if (is_displaced && ledger.term >= term_) {
    throw Error(replica::kNotOurs,
                "a server on {} has taken over the replica '{}'; restart this one with another replica=",
                text_of(ledger.host), location);
  }
  if ((marks().has(ledger.mark) && !is_displaced) || (may_take_over_ && !has_claimed_)) return;
  if (has_claimed_) {
    throw Error(
        replica::kNotOurs,
        "the replica '{}' has lost its newest uploads; put those back, or restart the server with takeover=true",
        location);
  }
  throw Error(replica::kNotOurs,
              "the replica '{}' belongs to {}, last served on {}; give another replica=, or add takeover=true to make "
              "this image its writer",
              location, ledger.image == image_tag(engine_.image_id()) ? "another copy of this image" : "another image",
              text_of(ledger.host));
}

void ReplicaClaim::claim(replica::Publisher& publisher) {
  for (int tries = 0; tries < 3; ++tries) {
    std::optional<replica::Head> newest = publisher.archive().newest_head();
    require_ours(publisher.archive(), newest);
    if (!newest) newest = begin_replica(publisher.archive());
    make_ours(*newest);
    if (!publisher.claim(std::move(*newest), writer_)) continue;
    has_claimed_ = true;
    term_ = publisher.head.ledger.term;
    publisher.remove_orphans();
    // With a new mark, a copy that was made before this opening cannot take the replica from it.
    if (!has_own_mark_) Shipment(engine_, publisher, 0).publish();
    has_own_mark_ = true;
    return;
  }
  throw Error(EAGAIN, "another server is writing to the replica '{}'; stop that one",
              publisher.archive().link.source().location);
}

// The mark stays the same from try to try, since an earlier try's head may yet arrive.
replica::Head ReplicaClaim::begin_replica(replica::Archive& archive) {
  archive.link.prepare();
  archive.begin(replica::random_id());
  if (marks().newest == 0) renew_marks(engine_, 0);
  Lock lock(engine_.mutex());
  engine_.flush_now(lock);
  return {{.mark = engine_.cuts().marks().newest, .repairs = engine_.repairs()}};
}

void ReplicaClaim::make_ours(replica::Head& head) {
  replica::Ledger& ledger = head.ledger;
  const bool takes_over = !marks().has(ledger.mark);
  if (takes_over) ledger.mark = renew_marks(engine_, 0);
  const Lock lock(engine_.mutex());
  // The lines say nothing about another image's epochs, or about what a repair has changed. Their points stay.
  if (std::exchange(ledger.repairs, engine_.repairs()) != engine_.repairs() || takes_over) {
    for (replica::Line& line : head.lines) line.volume = kEveryVolume;
    replica::drop_snapshots(head, [](const replica::Stop& snapshot) { return snapshot.listed == 0; });
  }
  ledger.image = image_tag(engine_.image_id());
}

}  // namespace logdisk

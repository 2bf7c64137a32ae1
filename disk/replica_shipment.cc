#include "disk/replica_shipment.h"

#include <chrono>
#include <cstdint>
#include <span>
#include <string>
#include <utility>

#include "engine/base/engine_lock.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"
#include "replica/collector.h"
#include "replica/index.h"
#include "replica/run_writer.h"
#include "replica/sealer.h"

namespace logdisk {
namespace {

constexpr uint64_t kWindowsPerHead = 8;
constexpr std::chrono::minutes kLongestUnpublished(1);

}  // namespace

uint64_t renew_marks(Engine& engine, uint64_t sent, uint32_t location) {
  const uint64_t mark = replica::random_id();
  Lock lock(engine.mutex());
  while (!engine.admit(lock, {})) continue;
  engine.cuts().set_marks({sent, mark, location});
  engine.flush_now(lock);
  return mark;
}

uint32_t location_tag(const replica::Archive& archive) {
  const std::string location = replica::canonical_location(archive.link.source().location);
  return static_cast<uint32_t>(hash_of(std::as_bytes(std::span(location)))) | 1;
}

void Shipment::add(std::span<const replica::Piece> pieces) {
  for (const replica::Piece& piece : pieces) {
    replica::add_piece(pieces_, piece);
    blocks_ += piece.content == replica::Content::kData ? piece.blocks() : 0;
  }
  if (!pieces.empty()) lines_.insert(volume_of(pieces.front().first));
}

void Shipment::upload() {
  replica::Head& head = publisher_.head;
  if (!pieces_.empty()) {
    replica::merge_newest_runs(publisher_.archive(), head, fixed_runs_, packs);
    head.runs.push_back(replica::write_run(packs, std::exchange(pieces_, {})).value());
  }
  const uint64_t bytes = packs.finish();
  head.ledger.churn += bytes;
  head.ledger.stored += bytes;
  lines_.clear();
  blocks_ = 0;
}

void Shipment::publish() {
  upload();
  // The replica must never have what a crash could take from the image, or what a copy with its mark lacks.
  publisher_.head.ledger.mark = renew_marks(engine_, publisher_.head.ledger.mark, location_tag(publisher_.archive()));
  publisher_.publish();
  published_ = engine_.clock().elapsed();
}

void Shipment::publish_if_due() {
  const replica::Limits& limits = publisher_.limits();
  if (blocks_ >= kWindowsPerHead * limits.window_blocks || pieces_.size() >= limits.held_pieces ||
      engine_.clock().elapsed() - published_ >= kLongestUnpublished) {
    publish();
  }
}

}  // namespace logdisk

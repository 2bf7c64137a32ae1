#include "replica/pack_writer.h"

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <utility>

#include "engine/base/types.h"
#include "replica/bytes.h"
#include "replica/names.h"
#include "replica/sealer.h"

namespace logdisk::replica {

UnitRef PackWriter::add_page(ByteSpan page) {
  const UnitRef unit = add(page);
  archive_.sealed_units.add(unit, std::make_shared<Bytes>(pack_.begin() + unit.offset, pack_.end()));
  return unit;
}

void PackWriter::add_blocks(std::span<Piece* const> pieces, const std::function<const std::byte*(size_t)>& block_at) {
  Bytes plain;
  for (size_t first = 0; first < pieces.size(); first += kUnitBlocks) {
    const auto count = static_cast<uint8_t>(std::min<size_t>(kUnitBlocks, pieces.size() - first));
    plain.clear();
    for (size_t i = 0; i < count; ++i) append(plain, {block_at(first + i), kBlockBytes});
    const UnitRef unit = add(plain);
    for (uint8_t slot = 0; slot < count; ++slot) {
      Piece& piece = *pieces[first + slot];
      piece = {piece.first, piece.version, Content::kData, 0, slot, count, unit};
    }
  }
}

UnitRef PackWriter::add(ByteSpan plain) {
  if (pack_.size() >= limits_.pack_bytes) upload();
  if (pack_.empty()) id_ = ++last_pack_;
  const size_t offset = pack_.size();
  // Doubling would pass the limit by far.
  if (offset > limits_.pack_bytes / 4) pack_.reserve(limits_.pack_bytes + kMaxSealedBytes);
  archive_.sealer()->seal(plain, {Sealer::Place::kUnit, id_.value, offset}, pack_);
  return {id_, static_cast<uint32_t>(offset), static_cast<uint32_t>(pack_.size() - offset)};
}

void PackWriter::upload() {
  archive_.link.put(object_name(kPacks, id_.value), pack_);
  uploaded_bytes_ += pack_.size();
  pack_.clear();
}

uint64_t PackWriter::finish() {
  if (!pack_.empty()) upload();
  pack_ = Bytes();
  return std::exchange(uploaded_bytes_, 0);
}

}  // namespace logdisk::replica

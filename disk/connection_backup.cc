// What a Connection does for the backup of a point.
#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <iterator>
#include <span>
#include <vector>

#include "disk/connection.h"
#include "disk/connection_request.h"
#include "disk/digest.h"
#include "engine/base/block.h"
#include "engine/base/byte_ranges.h"
#include "engine/base/engine_lock.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/engine.h"
#include "engine/format/checksum.h"
#include "engine/format/format.h"
#include "engine/store/base.h"
#include "engine/store/bridging.h"

namespace logdisk {
namespace {

// A CRC is too weak to stand for its block, and the base's blocks have no checksum.
Digest digest_in(const Mapping& mapping) {
  if (!mapping.place()) return kZeroesDigest;
  return mapping.place() <= kOriginPlace || is_crc(mapping.checksum()) ? kUnknownDigest
                                                                       : Digest{mapping.checksum().value};
}

}  // namespace

std::vector<uint64_t> Connection::salvage(uint64_t offset, std::span<std::byte> buffer) {
  const auto can_read = [&](uint64_t start, std::span<std::byte> part) {
    try {
      read(start, part);
      return true;
    } catch (const Error& error) {
      require_damage(error);
      return false;
    }
  };
  std::vector<uint64_t> damaged;
  if (can_read(offset, buffer)) return damaged;
  for (uint64_t done = 0; done < buffer.size(); done += kBlockBytes) {
    const std::span block = buffer.subspan(done, std::min<uint64_t>(kBlockBytes, buffer.size() - done));
    if (!can_read(offset + done, block)) damaged.push_back(offset + done);
  }
  return damaged;
}

void Connection::require_damage(const Error& error) {
  if (error.code() == ESHUTDOWN || error.code() == EINVAL || error.code() == ENOMEM || error.code() == ECONNABORTED ||
      error.code() == kBaseError)
    throw error;
  parts_.image.engine.require_readable(view_);
}

void Connection::read_together(std::span<const ByteRange> ranges, std::span<Block> memory) {
  const Request request(*this);
  const std::vector<Lba> lbas = blocks_in(ranges);
  const Bridging bridging = trial_.next(lbas.size(), parts_.clock.elapsed());
  parts_.image.engine.read_listed(view_, lbas, memory, Caching::kPass, bridging);
  // A range that ends within a block leaves a gap.
  std::byte* const start = std::as_writable_bytes(memory).data();
  uint64_t from = 0;
  uint64_t to = 0;
  for (const ByteRange& range : ranges) {
    if (to != from) std::memmove(start + to, start + from, range.bytes);
    to += range.bytes;
    from += divide_up(range.bytes, kBlockBytes) * kBlockBytes;
  }
}

std::vector<Pba> Connection::places(std::span<const ByteRange> ranges) {
  const Request request(*this);
  std::vector<Pba> places;
  try {
    for (const auto& [offset, bytes] : ranges) {
      std::ranges::transform(parts_.image.engine.mappings(view_, {offset / kBlockBytes}, divide_up(bytes, kBlockBytes)),
                             std::back_inserter(places), &Mapping::place);
    }
  } catch (const Error& error) {
    require_damage(error);
    places.clear();
  }
  return places;
}

std::vector<Digest> Connection::digests(ByteRange range) {
  const Request request(*this);
  std::vector<Digest> digests(divide_up(range.bytes, kBlockBytes), kUnknownDigest);
  try {
    const std::vector<Mapping> mappings =
        parts_.image.engine.mappings(view_, {range.offset / kBlockBytes}, digests.size());
    std::ranges::transform(mappings, digests.begin(), digest_in);
  } catch (const Error& error) {
    require_damage(error);
  }
  return digests;
}

uint64_t Connection::changes_since(const Connection& base, uint64_t offset, uint64_t end, std::vector<Extent>& found) {
  const Request request(*this);
  const Request of_base(base);
  Engine& engine = parts_.image.engine;
  Lock lock(engine.mutex());
  return engine.points().changes(lock, view_, base.view_.epoch, offset, end, found);
}

}  // namespace logdisk

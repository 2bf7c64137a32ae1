#include "control/backup_service.h"

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "control/json.h"
#include "control/session.h"
#include "disk/connection.h"
#include "disk/digest.h"
#include "disk/peer.h"
#include "engine/base/block.h"
#include "engine/base/byte_ranges.h"
#include "engine/base/error.h"
#include "engine/base/types.h"

namespace logdisk {

Json BackupService::open(const std::string& point, const std::optional<std::string>& since, const std::string& volume) {
  const auto connect = [&](const std::string& name) {
    if (name.empty()) throw Error(EINVAL, "a backup needs a snapshot; make one with `logdisk snapshot create`");
    // Checked before too, since a missing snapshot's name may be a volume's.
    disk_.require_exact(name, volume);
    auto connection =
        std::make_unique<Connection>(disk_, disk_.join(volume, name), true, Peer{.address = "logdisk backup"});
    disk_.require_exact(name, volume);
    return connection;
  };
  source_ = connect(point);
  since_ = since ? connect(*since) : nullptr;
  return {{"size_bytes", source_->size()},
          {"since_bytes", since_ ? since_->size() : 0},
          {"point_id", source_->point_id()},
          {"since_id", since_ ? since_->point_id() : ""}};
}

Json BackupService::changes(uint64_t offset) {
  const uint64_t size = source().size();
  if (offset >= size || offset % kBlockBytes != 0) throw Error(EINVAL, "offset {} is not a block's", offset);
  std::vector<Extent> found;
  uint64_t next = offset;
  // A damaged table page must not hide the rest of the disk, so close in on the blocks that it describes.
  for (uint64_t blocks = divide_up(size - offset, kBlockBytes); next == offset; blocks /= 2) {
    const uint64_t end = std::min(size, offset + blocks * kBlockBytes);
    try {
      next = find_changes(offset, end, found);
    } catch (const Error& error) {
      source().require_damage(error);
      found.clear();
      // Reading these blocks will tell which of them are lost.
      if (end - offset <= kMaxReadBytes) found.push_back({offset, (next = end) - offset, true});
    }
  }
  Json ranges = Json::array();
  for (const Extent& extent : found) ranges.push_back({extent.offset, extent.bytes, extent.has_data});
  return {{"ranges", ranges}, {"next", next}};
}

uint64_t BackupService::find_changes(uint64_t offset, uint64_t end, std::vector<Extent>& found) {
  constexpr size_t kMostExtents = 4096;
  // Beyond the whole blocks that both points have, everything is listed.
  const uint64_t shared_end = since_ ? std::min(end, since_->size()) / kBlockBytes * kBlockBytes : 0;
  if (offset < shared_end) return source_->changes_since(*since_, offset, shared_end, found);
  found = source_->extents(offset, end - offset, kMostExtents);
  return found.back().offset + found.back().bytes;
}

Reply BackupService::read(std::span<const ByteRange> ranges, bool salvage) {
  const uint64_t bytes = require_within(ranges);
  const std::span blocks = reuse_buffer(blocks_in(ranges).size());
  std::span rest = std::as_writable_bytes(blocks).first(bytes);
  Reply reply{{{"damaged", Json::array()}}, rest};
  if (ranges.size() > 1 && bytes > 0) {
    try {
      source().read_together(ranges, blocks);
      return reply;
    } catch (const Error& error) {
      source().require_damage(error);
    }
  }
  for (const ByteRange& range : ranges) {
    const std::span buffer = rest.first(range.bytes);
    rest = rest.subspan(range.bytes);
    if (!salvage) {
      source_->read(range.offset, buffer);
      continue;
    }
    for (const uint64_t offset : source_->salvage(range.offset, buffer)) reply.result["damaged"].push_back(offset);
  }
  return reply;
}

Reply BackupService::places(std::span<const ByteRange> ranges) {
  require_within(ranges);
  const std::vector<Pba> places = source().places(ranges);
  return reply_with(std::as_bytes(std::span(places)));
}

Reply BackupService::digests(ByteRange range) {
  require_within({&range, 1});
  const std::vector<Digest> digests = source_->digests(range);
  return reply_with(std::as_bytes(std::span(digests)));
}

std::span<Block> BackupService::reuse_buffer(size_t blocks) {
  if (buffer_.size() < blocks) buffer_.resize(blocks);
  return std::span(buffer_).first(blocks);
}

Reply BackupService::reply_with(std::span<const std::byte> data) {
  const std::span copy = std::as_writable_bytes(reuse_buffer(divide_up(data.size(), kBlockBytes))).first(data.size());
  std::ranges::copy(data, copy.begin());
  return {{}, copy};
}

uint64_t BackupService::require_within(std::span<const ByteRange> ranges) {
  uint64_t total = 0;
  for (const auto& [offset, bytes] : ranges) {
    if (offset % kBlockBytes != 0 || bytes > std::min(kMaxReadBytes - total, excess(source().size(), offset))) {
      throw Error(EINVAL, "the read is unaligned, too long or too far");
    }
    total += bytes;
  }
  return total;
}

Connection& BackupService::source() {
  if (!source_) throw Error(EINVAL, "no backup has been started");
  return *source_;
}

}  // namespace logdisk

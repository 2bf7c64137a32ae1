// The requests with which one caller reads a point for a backup.
#pragma once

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
#include "disk/disk.h"
#include "engine/base/block.h"
#include "engine/base/types.h"

namespace logdisk {

class BackupService {
 public:
  explicit BackupService(Disk& disk) : disk_(disk) {}

  // Opens the point to read, and the one to compare it with, if any. Both must be given by their lasting names.
  Json open(const std::string& point, const std::optional<std::string>& since, const std::string& volume);
  // The ranges that a backup must write, from `offset` up to "next".
  Json changes(uint64_t offset);
  // With `salvage`, blocks that cannot be read are listed as "damaged", and do not fail the request.
  Reply read(std::span<const ByteRange> ranges, bool salvage);
  Reply places(std::span<const ByteRange> ranges);
  Reply digests(ByteRange range);

 private:
  uint64_t find_changes(uint64_t offset, uint64_t end, std::vector<Extent>& found);
  // Returns the ranges' total length.
  uint64_t require_within(std::span<const ByteRange> ranges);
  Connection& source();
  std::span<Block> reuse_buffer(size_t blocks);
  Reply reply_with(std::span<const std::byte> data);

  Disk& disk_;
  // The connections keep the two points from being deleted while the backup runs.
  std::unique_ptr<Connection> source_;
  std::unique_ptr<Connection> since_;
  // Holds the last reply's data. A fresh buffer for each request would cost a page fault for each block.
  std::vector<Block> buffer_;
};

}  // namespace logdisk

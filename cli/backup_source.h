// The disk or volume that a backup reads. Its server may be of the first release, which knows fewer requests.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <vector>

#include "cli/session.h"
#include "control/json.h"
#include "control/session.h"
#include "disk/digest.h"
#include "engine/base/block.h"
#include "engine/base/types.h"

namespace logdisk {

class BackupSource {
 public:
  struct Opened {
    uint64_t bytes = 0;
    uint64_t since_bytes = 0;
    // See Connection::point_id(). Empty if the server does not give them.
    std::string point_id;
    std::string since_id;
  };

  struct Data {
    std::span<const std::byte> bytes;  // Of the ranges, end to end. Valid until the next call of this source.
    std::set<uint64_t> damaged;        // The offsets of the blocks that could not be read.
  };

  explicit BackupSource(const DiskName& disk);

  // See Disk for these two. Empty if the server does not give them.
  [[nodiscard]] std::string fingerprint() const { return identity_.value("fingerprint", ""); }
  [[nodiscard]] std::string opening_id() const { return identity_.value("opening_id", ""); }
  // The path or URI of the base, or empty.
  [[nodiscard]] std::string base() const { return identity_.value("base", ""); }
  // If not, base() is only what the image says, and must not be opened.
  [[nodiscard]] bool base_is_agreed() const { return identity_.value("base_agreed", false); }
  // Rises when a client connects. With the first release, it also falls when one leaves.
  uint64_t arrivals();
  // The server's process id, or zero.
  pid_t process();

  // Chooses the point that the methods below read, by its lasting name. It cannot be deleted while this object lasts.
  Opened open(const std::string& point, const std::optional<std::string>& since = {});
  [[nodiscard]] uint64_t size() const { return size_; }

  // Visits, in order, the extents that differ from the `since` point or, without one, all of them.
  void for_each_change(const std::function<void(const Extent&)>& visit);
  // Takes up to kMaxReadRanges ranges, which start on block boundaries and add up to at most kMaxReadBytes.
  Data read(std::span<const ByteRange> ranges);
  // Where each block of such ranges lies in the store. Empty if the server does not say.
  std::vector<Pba> places(std::span<const ByteRange> ranges);
  // For each of the blocks from `offset`, up to kMaxReadBytes, whether it passes the point's checksum.
  std::vector<bool> verify(uint64_t offset, std::span<const Block> blocks);

 private:
  Reply call(const Json& request);

  DiskName disk_;
  std::unique_ptr<Session> session_;
  Json identity_ = Json::object();
  uint64_t size_ = 0;
};

}  // namespace logdisk

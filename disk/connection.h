// One client's view of a disk or a volume: the live one, a snapshot or a past time. Any thread may call.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <set>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "disk/digest.h"
#include "disk/disk.h"
#include "disk/peer.h"
#include "disk/scan_detector.h"
#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/base/types.h"
#include "engine/store/bridging.h"

namespace logdisk {

class Client;
class WaitingReads;
struct DiskParts;

class Connection {
 public:
  // `name` is an export's, as in disk/export_name.h. Throws if it is unknown or refused. Once the connection has been
  // cut off, its requests throw ECONNABORTED.
  Connection(Disk& disk, std::string_view name, bool read_only, Peer peer = {});
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;
  ~Connection();

  [[nodiscard]] uint64_t size() const { return size_; }
  [[nodiscard]] bool writable() const { return writable_; }
  // Whether all connections to this export see the same data (NBD's multi-conn). False for a time such as @-10m, which
  // may mean a later point to a later connection, and for a @live- name, whose connections displace each other.
  [[nodiscard]] bool multi_conn() const { return multi_conn_; }

  // The name that leads to the same contents again, or is refused. Empty if there is none.
  [[nodiscard]] const std::string& resumable_name() const { return resumable_name_; }
  // For a @why name: "accepted", or "refused: " and the reason. Otherwise empty.
  [[nodiscard]] const std::string& verdict() const { return verdict_; }
  // Who else has the live volume open or mounted, each named once.
  [[nodiscard]] std::set<std::string> other_clients() const;

  void read(uint64_t offset, std::span<std::byte> buffer);
  void write(uint64_t offset, std::span<const std::byte> data, bool durable);
  void zero(uint64_t offset, uint64_t bytes, bool durable);
  // Makes the changes of all connections durable, not only this one's.
  void flush();
  void prefetch(uint64_t offset, uint64_t bytes);
  std::vector<Extent> extents(uint64_t offset, uint64_t bytes, size_t most);

  // ---- For backups of a point, one thread at a time. Offsets are those of whole blocks.

  // The same only while the point has the same contents, among all points of an image and its copies.
  [[nodiscard]] const std::string& point_id() const { return point_id_; }
  // Like read(), but carries on past damage. Returns the offsets of the blocks that it could not read.
  std::vector<uint64_t> salvage(uint64_t offset, std::span<std::byte> buffer);
  // Reads the ranges, of up to kAtomicBytes in all, in one batch. `memory` has one block for each that they touch,
  // and gets them end to end.
  void read_together(std::span<const ByteRange> ranges, std::span<Block> memory);
  // Where each block of the ranges lies in the store at present. Empty if damage hides that.
  std::vector<Pba> places(std::span<const ByteRange> ranges);
  // Throws `error`, which a request met, unless it comes from damage: an outage says nothing about the blocks.
  void require_damage(const Error& error);
  // One for each block of up to kAtomicBytes.
  std::vector<Digest> digests(ByteRange range);
  // Adds to `found` the next ranges in [offset, end) that differ from `base`. Returns the offset to continue from.
  uint64_t changes_since(const Connection& base, uint64_t offset, uint64_t end, std::vector<Extent>& found);

 private:
  class Request;

  void open(std::string_view text, bool may_write, Peer peer);
  void close();
  void begin_writing();
  void try_to_prepare();
  void prepare_to_write();
  void make_durable();
  void widen(uint64_t offset, uint64_t end);
  void follow_scan(const ScanDetector::Step& step, uint64_t end);

  DiskParts& parts_;
  Client* client_ = nullptr;  // Null only for a @why name.
  View view_;
  std::string point_id_;
  std::string resumable_name_;
  std::string verdict_;
  uint64_t size_ = 0;
  bool writable_ = false;
  bool multi_conn_ = false;
  std::atomic<bool> began_writing_ = false;
  std::atomic<bool> prepared_ = false;
  ScanDetector scan_;
  BridgingTrial trial_;
  std::unique_ptr<WaitingReads> waiting_;  // Null unless the peer can list them.
};

}  // namespace logdisk

// What the host keeps for an image outside its store: memory that outlives the server, a witness of its openings, a
// log device and a base. Losing either of the first two loses nothing that was flushed. This class itself keeps
// nothing.
#pragma once

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <string>

#include "engine/base/block.h"
#include "engine/base/error.h"
#include "engine/format/format.h"
#include "engine/store/base.h"
#include "engine/store/location.h"
#include "engine/store/log_device.h"

namespace logdisk {

// Blocks that outlive the process, but not the host's power. They start as zeroes.
class SharedMemory {
 public:
  virtual ~SharedMemory() = default;

  // Makes a range usable for as long as this object lives. Returns null if the host has no room for it.
  virtual Block* map(uint64_t first, size_t count) = 0;
  // Returns false if the range does not exist.
  [[nodiscard]] virtual bool read(uint64_t first, std::span<Block> blocks) = 0;
  // Whether another program has removed it, so that it will end with the process after all.
  [[nodiscard]] virtual bool is_removed() const { return false; }
};

// One thread at a time may call. Except with the log device, only a lack of memory throws.
class Annex {
 public:
  virtual ~Annex() = default;

  // Differs between a store and its copies, and stays the same when the host restarts.
  [[nodiscard]] virtual uint64_t store_id() const { return 0; }
  // False if every copy has the same store_id() after all, as block devices do.
  [[nodiscard]] virtual bool tells_copies() const { return true; }
  // Whether there may be a store other than this one by that name. It opens nothing.
  [[nodiscard]] virtual bool may_be_another_store(const std::string& /*name*/) const { return false; }
  // The owner of the memory that create_memory() makes.
  [[nodiscard]] virtual uint32_t user() const { return 0; }
  // For people to read.
  [[nodiscard]] virtual std::string host_name() const { return {}; }
  [[nodiscard]] virtual std::string image_name() const { return {}; }

  // ---- Memory for staging. `id` is random, and never zero.

  // Null if the host has none.
  virtual std::unique_ptr<SharedMemory> create_memory(uint64_t /*id*/) { return nullptr; }
  // For reading. Null unless it was made for this very store, only `user` can have changed it, and its server is gone.
  virtual std::unique_ptr<SharedMemory> open_memory(uint64_t /*id*/, uint32_t /*user*/) { return nullptr; }
  // Frees all of this store's memory but `kept`, and what other stores have abandoned.
  virtual void remove_memory(uint64_t /*kept*/) {}

  // ---- The witness, which tells an image from an older copy that was put in its place

  virtual void witness(uint64_t /*token*/, uint32_t /*opening*/) {}
  // What witness() was last given for `token`, or zero.
  virtual uint32_t witnessed(uint64_t /*token*/) { return 0; }

  // ---- The log device, which stays locked until it is destroyed

  // Throws ENOENT if it is missing.
  virtual std::unique_ptr<LogDevice> open_log_device(const std::string& path, Access /*access*/) {
    throw Error(ENOENT, "'{}' does not exist", path);
  }
  virtual std::unique_ptr<LogDevice> create_log_device(const std::string& path, uint64_t /*bytes*/) {
    return open_log_device(path, Access::kWrite);
  }

  // ---- The base

  // Opens nothing yet. `chosen` is the source that the operator has named just now, or empty. Without one, it is the
  // source that this host has on record for this very store, and never the one that the image names.
  virtual std::shared_ptr<Base> find_base(const BaseItem& /*item*/, uint64_t /*image_id*/,
                                          const std::string& /*chosen*/) {
    return nullptr;
  }

  // ---- What this host has on record for this very store. Any thread may call these at any time.

  enum class Memo { kBase, kReplica, kReplicaDamage };
  // Empty if there is none.
  virtual std::string recall(Memo /*memo*/, uint64_t /*image_id*/) { return {}; }
  // Empty text drops the record. A failure is only logged.
  virtual void remember(Memo /*memo*/, uint64_t /*image_id*/, const std::string& /*text*/) {}
};

}  // namespace logdisk

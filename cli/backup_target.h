// Where a backup goes: a raw file, a block device or an NBD server. Offsets and lengths need no alignment.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "cli/backup_record.h"
#include "cli/backup_source.h"
#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/store/location.h"

namespace logdisk {

class BackupTarget {
 public:
  virtual ~BackupTarget() = default;

  // As it was opened. Zero for a file that did not exist.
  [[nodiscard]] virtual uint64_t size() const = 0;
  // Whether begin() sets the size. Any other target may be larger than the snapshot, and the rest is left alone.
  [[nodiscard]] virtual bool is_resized() const { return false; }
  // What the last backup left here. Only a file keeps a record, since only a file shows that it has changed since.
  [[nodiscard]] virtual std::optional<BackupRecord> record() const { return std::nullopt; }

  virtual void read(uint64_t offset, std::span<std::byte> buffer) = 0;
  // An offset in [offset, end] up to which the target is known to read as zeroes.
  virtual uint64_t skip_zeroes(uint64_t offset, uint64_t end) = 0;

  // Must come before the first change. The snapshot has `bytes`, and `record` is for a backup that never finishes.
  virtual void begin(uint64_t /*bytes*/, const BackupRecord& /*record*/) {}
  virtual void write(uint64_t offset, std::span<const std::byte> data) = 0;
  virtual void zero(uint64_t offset, uint64_t bytes) = 0;
  // Waits for everything, makes it durable, and then keeps `record`. Throws if another program may have interfered.
  virtual void finish(const BackupRecord& record) = 0;

 protected:
  void write_zeroes(uint64_t offset, uint64_t bytes);
};

// Changes nothing. For writing, it refuses a target that is in use, or is the source itself.
std::unique_ptr<BackupTarget> open_backup_target(const std::string& target, Access access, BackupSource& source);

// ---- For open_backup_target()

std::unique_ptr<BackupTarget> open_file_target(const std::string& path, Access access, BackupSource& source);
std::unique_ptr<BackupTarget> open_nbd_target(const std::string& uri, Access access, BackupSource& source);
// Keeps other backups on this host from the target that `key` stands for, until the descriptor is closed. Throws EBUSY.
Descriptor claim_target(const std::string& key, const std::string& target);
// Whether the URI is the source's own export. False if it cannot be reached.
bool leads_to_source(const std::string& uri, BackupSource& source);
Error own_export(const std::string& target);

}  // namespace logdisk

// The snapshots that `logdisk backup` takes by itself for one target. Their names say which target, and when:
// backup-1a2b3c4d-20260131T093000.000Z.
#pragma once

#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "cli/session.h"

namespace logdisk {

class BackupSnapshots {
 public:
  BackupSnapshots(DiskName disk, const std::string& target);

  [[nodiscard]] std::optional<std::string> newest() const;
  [[nodiscard]] std::string take() const;
  // A snapshot that cannot be deleted now gets a warning, and a later backup deletes it.
  void drop(const std::string& name) const;
  // Also drops the oldest snapshots of other targets, beyond a limit.
  void drop_all_but(const std::string& kept) const;

 private:
  // Of all targets, oldest first.
  [[nodiscard]] std::vector<std::string> list() const;
  [[nodiscard]] bool is_ours(const std::string& name) const;

  DiskName disk_;
  std::string tag_;
};

}  // namespace logdisk

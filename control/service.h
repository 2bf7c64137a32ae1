// Carries out one caller's management requests on a disk, whether they come over the socket or from this process.
#pragma once

#include <optional>
#include <string>
#include <utility>

#include "control/backup_service.h"
#include "control/json.h"
#include "control/session.h"
#include "control/uri.h"
#include "disk/disk.h"
#include "engine/base/progress.h"

namespace logdisk {

class Service : public Session {
 public:
  // `place` is where NBD clients reach the disk. It is absent unless this process serves it.
  explicit Service(Disk& disk, std::optional<Place> place = {}) : disk_(disk), place_(std::move(place)) {}

  // Trusts nothing about the request.
  Reply call(const Json& request, const Progress& progress) override;

 private:
  Reply dispatch(const Json& request, const Progress& progress);
  // Returns nothing unless the request is one of those that are about a single volume.
  std::optional<Reply> dispatch_in(const std::string& volume, const Json& request, const Progress& progress);
  std::string uri(const std::string& volume);
  Json change_volume(const std::string& command, const Json& request);
  void change(const std::string& command, const Json& request, const Progress& progress);

  Disk& disk_;
  std::optional<Place> place_;
  BackupService backup_{disk_};
};

}  // namespace logdisk

// Carries out one caller's management requests on a disk, whether they come over the socket or from this process.
#pragma once

#include <string>

#include "control/backup_service.h"
#include "control/json.h"
#include "control/session.h"
#include "disk/disk.h"
#include "engine/base/progress.h"

namespace logdisk {

class Service : public Session {
 public:
  explicit Service(Disk& disk) : disk_(disk) {}

  // Trusts nothing about the request.
  Reply call(const Json& request, const Progress& progress) override;

 private:
  Reply dispatch(const Json& request, const Progress& progress);
  void change(const std::string& command, const Json& request, const Progress& progress);

  Disk& disk_;
  BackupService backup_{disk_};
};

}  // namespace logdisk

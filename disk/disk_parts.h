// What a Disk consists of. Private to disk/.
#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <string>
#include <utility>

#include "disk/claims.h"
#include "disk/clients.h"
#include "disk/image.h"
#include "disk/open_image.h"
#include "disk/read_ahead.h"
#include "disk/settings.h"
#include "disk/workers.h"
#include "engine/base/clock.h"
#include "recovery/create.h"
#include "recovery/roll_forward.h"

namespace logdisk {

struct DiskParts {
  DiskParts(LockedImage opened, const Settings& settings)
      : locked(std::move(opened)),
        image(locked.store(), locked.annex(), clock, begin_recovery(locked.store(), locked.name()), settings,
              random_number()) {}

  LockedImage locked;
  Clock clock;
  OpenImage image;
  ReadAhead read_ahead{image.engine};
  Workers workers{image, locked.store()};
  const std::string opening_id = fmt::format("{:016x}", random_number());
  Clients clients{image.engine, image.snapshots};
  Claims claims{clients, image.lineage};
};

}  // namespace logdisk

// What a Disk consists of. Private to disk/.
#pragma once

#include <fmt/core.h>

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <utility>

#include "disk/claims.h"
#include "disk/clients.h"
#include "disk/gatherer.h"
#include "disk/image.h"
#include "disk/open_image.h"
#include "disk/read_ahead.h"
#include "disk/replicator.h"
#include "disk/settings.h"
#include "disk/workers.h"
#include "engine/base/clock.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/store/annex.h"
#include "recovery/create.h"
#include "recovery/roll_forward.h"

namespace logdisk {

struct DiskParts {
  // While clients are active, a check, an upgrade or a deletion rests this many times as long as it has worked.
  static constexpr int kRestPerWork = 3;

  DiskParts(LockedImage opened, const Settings& settings)
      : locked(std::move(opened)),
        image(locked.store(), locked.annex(), clock, begin_recovery(locked.store(), locked.name()), settings,
              random_number()),
        holding_filter(settings.holding_filter),
        parallel(settings.parallel),
        replicator(settings.replica.is_set() ? std::make_unique<Replicator>(image, settings.replica) : nullptr) {}

  Annex& annex() { return locked.annex(); }

  void require_resumable() const {
    if (holding_filter.empty()) return;
    throw Error(
        ENOTSUP,
        "no client can resume safely, since the server's {} filter holds writes back; serve the image without it",
        holding_filter);
  }

  // Wraps `progress` so that each call also rests, if a client has been active since the last one.
  Progress paced(Progress progress) {
    return [this, progress = std::move(progress), seen = workers.activity(), resumed = clock.elapsed()](
               uint64_t done, uint64_t total) mutable {
      if (std::exchange(seen, workers.activity()) != seen)
        clock.sleep(std::min<Duration>((clock.elapsed() - resumed) * kRestPerWork, std::chrono::seconds(1)));
      progress(done, total);
      resumed = clock.elapsed();
    };
  }

  LockedImage locked;
  Clock clock;
  OpenImage image;
  const std::string_view holding_filter;
  const bool parallel;
  Gatherer gatherer{image.engine};
  ReadAhead read_ahead{image.engine, gatherer};
  const std::unique_ptr<Replicator> replicator;  // Null without a replica.
  Workers workers{image, locked.store(), replicator.get()};
  const std::string opening_id = fmt::format("{:016x}", random_number());
  Clients clients{image.engine, image.snapshots};
  Claims claims{clients, image.lineage, image.tenures};
};

}  // namespace logdisk

// Which points a replica keeps. These change only a head; collecting frees the objects.
#pragma once

#include <functional>
#include <span>

#include "engine/base/clock.h"
#include "replica/format.h"
#include "replica/head.h"

namespace logdisk::replica {

// Adds an instant, and the stops of the volumes that have changed. Lines that take no more versions end there.
void add_instant(Head& head, WallTime time, std::span<const Stop> stops);

// Thins the instants back to `keep`, and drops the stops and lines that nothing shows any more.
// The snapshots of a former writer last for `keep` from when it was replaced.
void thin_out(Head& head, WallTime now, Duration keep);

// Drops the snapshots that are `chosen`.
void drop_snapshots(Head& head, const std::function<bool(const Stop&)>& chosen);

}  // namespace logdisk::replica

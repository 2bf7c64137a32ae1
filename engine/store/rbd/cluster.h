// Connects to the cluster that the `rbd` command would use, given the same files and environment.
#pragma once

#include <rados/librados.h>

#include <memory>

namespace logdisk::rbd {

enum class Patience {
  kBounded,  // Each request times out. Not for writes, which could still land after their time-out.
  kEndless,  // Requests to OSDs never time out, so a stalled cluster only delays them.
};

using Cluster = std::unique_ptr<void, decltype(&rados_shutdown)>;

Cluster connect_to_cluster(Patience patience);

}  // namespace logdisk::rbd

// The sockets on which nbdkit accepts clients, whether it made them or systemd passed them.
#pragma once

#include <functional>
#include <vector>

#include "control/uri.h"
#include "plugin/sockets.h"

namespace logdisk {

class Listeners {
 public:
  // Make this once nbdkit listens. `is_ours` picks the descriptors on which the plugin itself listens.
  explicit Listeners(const std::function<bool(int)>& is_ours);

  // Whether a connected socket with this local address came from one of them.
  [[nodiscard]] bool lead_to(const Address& local) const;
  [[nodiscard]] Place place() const;

  // Takes the sockets from nbdkit without shutting them down. If systemd holds them too, clients that connect from now
  // on wait there for the next server.
  void stop_accepting() const;

 private:
  struct Listener {
    ForeignSocket socket;
    Address address;
  };

  std::vector<Listener> listeners_;
};

}  // namespace logdisk

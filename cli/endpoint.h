// Where `logdisk serve` listens: on a Unix socket, on TCP, or on sockets that systemd passed.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "cli/commands.h"

namespace logdisk {

// Adds nbdkit's options to `words`, and returns the server's URI after its "nbd" or "nbds". Throws EPERM for an address
// beyond loopback, unless `may_be_public`.
std::string choose_endpoint(const ServeOptions& options, bool may_be_public, std::vector<std::string>& words);

}  // namespace logdisk

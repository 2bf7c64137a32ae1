// Keeps a device connected whose driver talks to the server itself. No data passes through this program.
#pragma once

#include "client/nbd_device.h"
#include "client/patience.h"
#include "client/upstream.h"

namespace logdisk::client {

// Ends only by throwing the reason for which I/O must fail.
[[noreturn]] void keep_connected(NbdDevice& device, Upstream& upstream, Patience& patience);

}  // namespace logdisk::client

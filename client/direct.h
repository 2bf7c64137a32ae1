// Keeps a device connected whose driver talks to the server itself. No data passes through this program.
#pragma once

#include "client/nbd_device.h"
#include "client/patience.h"
#include "client/upstream.h"

namespace logdisk::client {

// Returns after SIGTERM, with the device still working. Otherwise it throws the reason for which I/O must fail.
void keep_connected(NbdDevice& device, Upstream& upstream, Patience& patience);

}  // namespace logdisk::client

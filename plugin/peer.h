// Who is at the other end of the connection that this thread serves.
#pragma once

#include "disk/peer.h"
#include "plugin/sockets.h"

namespace logdisk {

// Empty if nbdkit cannot tell.
Address peer_address();
// On a Unix socket, the client's process id. Zero if that process is outside this container.
pid_t peer_process();

// Fills in the address, which on a Unix socket is a process id.
Peer describe_peer();

}  // namespace logdisk

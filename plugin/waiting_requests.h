// Looks at the requests that wait in a connection's socket, and leaves them there for nbdkit.
#pragma once

#include <vector>

#include "engine/base/types.h"

namespace logdisk {

// Adds the reads among them to `reads`. Call it only from a request, on the one thread that reads the socket, so that
// the socket's next byte begins a request.
void peek_at_reads(int socket, std::vector<ByteRange>& reads);

}  // namespace logdisk

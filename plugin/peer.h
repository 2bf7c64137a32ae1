// Who is at the other end of the connection that this thread serves.
#pragma once

#include <string>

namespace logdisk {

// An IP address, or on a Unix socket a process id, for people to read.
std::string describe_peer();

}  // namespace logdisk

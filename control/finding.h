// Finds the server of an image on this host.
#pragma once

#include <sys/types.h>

#include <memory>
#include <string>
#include <vector>

#include "control/session.h"

namespace logdisk {

// The session with the server of the image's bytes, under whichever name it serves them, or null. Any user can take a
// socket's name, so call this only for an image that is locked.
std::unique_ptr<Session> connect_to_server(const std::string& image);

// A server that was started on a path, and whose file has since been removed, replaced or renamed.
struct FormerServer {
  std::unique_ptr<Session> session;
  pid_t process;
  std::string change;  // What happened to its file, and what to do.
};

std::vector<FormerServer> former_servers(const std::string& path);

}  // namespace logdisk

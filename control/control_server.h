// Listens for management commands from the server's own user and root, and gives each a thread.
#pragma once

#include <atomic>
#include <list>
#include <string>
#include <thread>
#include <vector>

#include "control/uri.h"
#include "disk/disk.h"
#include "engine/base/descriptor.h"

namespace logdisk {

class ControlServer {
 public:
  // Only binds, so the process may still fork. The caller must hold the image's lock.
  explicit ControlServer(const std::string& image);
  ControlServer(const ControlServer&) = delete;
  ControlServer& operator=(const ControlServer&) = delete;
  ~ControlServer() { stop(); }

  [[nodiscard]] bool listens_on(int descriptor) const;

  // `place` is where NBD clients connect.
  void start(Disk& disk, Place place);
  // Cancels running commands and waits for them.
  void stop();

 private:
  struct Caller {
    Descriptor socket;
    std::thread thread;
    std::atomic<bool> done = false;
  };

  bool listen_as(const std::string& identity);
  void accept_callers(Disk& disk);
  void welcome(Disk& disk, Descriptor socket);

  std::vector<Descriptor> listeners_;
  std::vector<std::string> socket_files_;
  Place place_;
  std::atomic<bool> stopping_ = false;
  std::thread acceptor_;
  std::list<Caller> callers_;  // Only the acceptor thread uses this, until it has been joined.
};

}  // namespace logdisk

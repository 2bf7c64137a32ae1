// The plugin's state, from its parameters to its last flush. The methods are in the order that nbdkit calls them.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <thread>

#include "control/control_server.h"
#include "disk/connection.h"
#include "disk/disk.h"
#include "disk/image.h"
#include "disk/settings.h"
#include "engine/base/clock.h"
#include "engine/base/descriptor.h"
#include "engine/base/doorbell.h"
#include "engine/base/mutex.h"
#include "plugin/admission.h"
#include "plugin/allow_list.h"
#include "plugin/client_sockets.h"
#include "plugin/listeners.h"
#include "plugin/server_log.h"
#include "plugin/stop_signals.h"
#include "plugin/stopper.h"
#include "plugin/thread_model.h"

namespace logdisk {

class Server {
 public:
  Server() { outlive_parent(); }

  void configure(std::string_view key, const char* value);
  void finish_configuring() const;
  // Before nbdkit forks, while errors still reach the user: lock and recover.
  void get_ready();
  // After nbdkit has forked: start the threads.
  void start();
  // Throws unless the client that is connecting on this thread may go on.
  void admit();
  std::unique_ptr<Connection> connect(std::string_view name, bool read_only);
  void disconnect(std::unique_ptr<Connection> connection);
  // Returns only if everything is durable.
  void stop();

  [[nodiscard]] Disk& disk() { return *disk_; }
  [[nodiscard]] const ThreadModel& thread_model() const { return thread_model_; }

 private:
  void open();
  LockedImage open_or_create();
  std::string close();

  std::string image_;
  std::optional<uint64_t> size_bytes_;
  Settings settings_;
  ThreadModel thread_model_;
  bool may_peek_ = false;
  AllowList allowed_;
  uint64_t max_clients_ = Admission::kDefaultMaxClients;
  bool takeover_ = false;
  std::string ready_message_;
  Descriptor ready_output_;
  StopTimes stop_times_;
  Duration peer_timeout_ = std::chrono::seconds(60);

  ServerLog log_;
  std::optional<Stopper> stopper_;
  std::optional<Admission> admission_;
  std::optional<Listeners> listeners_;
  std::optional<ClientSockets> sockets_;
  std::unique_ptr<Disk> disk_;
  std::unique_ptr<ControlServer> control_;
  std::atomic<unsigned> connecting_ = 0;  // Threads in connect(), which may wait for the store.
};

}  // namespace logdisk

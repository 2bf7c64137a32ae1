// The open connections, and cutting them off. Private to disk/.
//
// Cutting a connection off shuts down its socket, refuses whatever it has sent that has not begun, and waits for what
// has. A request never waits for a cut while it counts as running, so connections can cut each other without deadlock.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <functional>
#include <list>
#include <string>

#include "disk/export_name.h"
#include "disk/peer.h"
#include "disk/snapshots.h"
#include "engine/base/clock.h"
#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/base/types.h"
#include "engine/engine.h"

namespace logdisk {

class Client {
 public:
  // What a connection has asked for, and what that meant.
  struct Arrival {
    Peer peer;
    Duration accepted{};
    ExportName name;
    View view;
    std::string export_name;  // The lasting name of `view`.
    std::string volume;       // Empty for the main disk.
    uint64_t size_bytes = 0;
  };

  Client(uint64_t number, Arrival arrival);

  [[nodiscard]] bool is_cut() const { return (gate_ & kCut) != 0; }
  // Like "backup-host at 192.0.2.7".
  [[nodiscard]] std::string who() const;

  const uint64_t id;  // Rises with each connection.
  const Arrival is;
  bool has_written GUARDED_BY(engine_lock) = false;

 private:
  friend class Clients;
  static constexpr uint32_t kCut = 1U << 31;

  std::atomic<uint32_t> gate_ = 0;                 // The number of running requests, and kCut.
  std::atomic<Duration> next_look_;                // When to see again whether the peer has left.
  bool is_reader_ GUARDED_BY(engine_lock) = true;  // Whether Snapshots counts it.
};

class Clients {
 public:
  using Choice = std::function<bool(const Client&)>;

  // One request of a client. Throws ECONNABORTED if the client has been cut off.
  class Request {
   public:
    Request(Clients& clients, Client& client) EXCLUDES(engine_lock);
    Request(const Request&) = delete;
    Request& operator=(const Request&) = delete;
    ~Request() { clients_.end_request(client_); }

   private:
    Clients& clients_;
    Client& client_;
  };

  Clients(Engine& engine, Snapshots& snapshots) : engine_(engine), snapshots_(snapshots) {}

  // From now on the client keeps its view from being deleted and its volume from being rolled back.
  Client& add(Client::Arrival arrival) REQUIRES(engine_lock);
  void remove(Client& client) REQUIRES(engine_lock);
  // Oldest first. One that was cut off stays until its connection ends.
  [[nodiscard]] const std::list<Client>& all() const REQUIRES(engine_lock) { return clients_; }
  // The oldest of the chosen clients that has not been cut off, or null.
  [[nodiscard]] const Client* find(const Choice& chosen) const REQUIRES(engine_lock);

  // No further request of the chosen clients begins. Those that have begun may still be running.
  void cut(const Choice& chosen) REQUIRES(engine_lock);
  // Waits until no client of `view` that was cut off, by anyone, has a request running. Never call it within a Request.
  void await_cuts(Lock& lock, View view) REQUIRES(engine_lock);

 private:
  void cut_if_left(Client& client) EXCLUDES(engine_lock);
  void end_request(Client& client) EXCLUDES(engine_lock);
  void stop_counting(Client& client) REQUIRES(engine_lock);

  Engine& engine_;
  Snapshots& snapshots_;
  std::list<Client> clients_ GUARDED_BY(engine_lock);
  uint64_t last_id_ GUARDED_BY(engine_lock) = 0;
  std::condition_variable drained_;
};

}  // namespace logdisk

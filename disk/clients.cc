#include "disk/clients.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <utility>

#include "engine/base/error.h"

namespace logdisk {

Client::Client(uint64_t number, Arrival arrival) : id(number), is(std::move(arrival)) {}

std::string Client::who() const {
  if (is.name.host.empty()) return is.peer.address;
  return fmt::format("{} ({})", is.name.host, is.peer.address);
}

Clients::Request::Request(Clients& clients, Client& client) : clients_(clients), client_(client) {
  clients.cut_if_left(client);
  if ((client.gate_++ & Client::kCut) == 0) return;
  clients.end_request(client);
  throw Error(ECONNABORTED, "the server has cut off this connection, since it was given up, evicted or replaced");
}

Client& Clients::add(Client::Arrival arrival) {
  // Nothing may throw once the reader is counted, or it would block rollbacks for good. splice() does not allocate.
  std::list<Client> added;
  Client& client = added.emplace_back(++last_id_, std::move(arrival));
  snapshots_.add_reader(client.is.view);
  clients_.splice(clients_.end(), added);
  return client;
}

void Clients::remove(Client& client) {
  stop_counting(client);
  clients_.remove_if([&](const Client& listed) { return &listed == &client; });
}

const Client* Clients::find(const Choice& chosen) const {
  const auto found = std::ranges::find_if(clients_, [&](const Client& each) { return !each.is_cut() && chosen(each); });
  return found == clients_.end() ? nullptr : &*found;
}

void Clients::cut(const Choice& chosen) {
  for (Client& client : clients_) {
    if (client.is_cut() || !chosen(client)) continue;
    // The socket goes first, so that the error of a refused request cannot reach the client.
    if (client.is.peer.hang_up) client.is.peer.hang_up();
    if (client.gate_.fetch_or(Client::kCut) == 0) stop_counting(client);
  }
}

void Clients::await_cuts(Lock& lock, View view) {
  const auto drains = [view](const Client& client) REQUIRES(engine_lock) {
    return client.is.view == view && client.is_cut() && client.is_reader_;
  };
  drained_.wait(lock, [&]() REQUIRES(engine_lock) { return std::ranges::none_of(clients_, drains); });
}

// A client that gives up on a stalled server may never connect again, and its requests still wait in the socket. No
// client gives up within kLookEvery, so looking that often finds it at the first request after the stall.
void Clients::cut_if_left(Client& client) {
  constexpr Duration kLookEvery = std::chrono::milliseconds(100);
  const Duration now = engine_.clock().elapsed();
  if (now < client.next_look_.load() || !client.is.peer.has_left) return;
  if (!client.is.peer.has_left()) return client.next_look_.store(now + kLookEvery);
  const Lock lock(engine_.mutex());
  cut([&](const Client& each) { return &each == &client; });
}

void Clients::end_request(Client& client) {
  if (--client.gate_ != Client::kCut) return;
  const Lock lock(engine_.mutex());
  stop_counting(client);
}

void Clients::stop_counting(Client& client) {
  if (!std::exchange(client.is_reader_, false)) return;
  snapshots_.remove_reader(client.is.view);
  drained_.notify_all();
}

}  // namespace logdisk

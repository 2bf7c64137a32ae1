#include "control/control_server.h"

#include <fmt/core.h>
#include <poll.h>
#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <exception>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "control/channel.h"
#include "control/service.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

constexpr size_t kMaxCallers = 32;

// Returns an invalid descriptor on failure, with errno set.
Descriptor listen_at(const std::string& name) {
  const SocketAddress address(name);
  Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  // A socket file takes its mode from the socket, so there is no moment at which others could connect.
  const bool listening = socket && fchmod(socket.get(), 0600) == 0 &&
                         bind(socket.get(), address.get(), address.length) == 0 &&
                         listen(socket.get(), kMaxCallers) == 0;
  return listening ? std::move(socket) : Descriptor();
}

bool is_listened_at(const std::string& name) { return connect_socket(name, SOCK_NONBLOCK) || errno == EAGAIN; }

void turn_away(int socket, int code, const std::string& reason) {
  Channel(socket, 0).send({{"error", reason}, {"code", code}});
}

}  // namespace

ControlServer::ControlServer(const std::string& image) {
  mkdir(std::string(kRunFolder).c_str(), 0755);
  if (!listen_as(store_identity(image))) {
    throw Error(EBUSY, "'{}' is in use: another process holds its management socket; stop that process first", image);
  }
  for (const std::string& identity : path_socket_identities(image)) {
    const bool taken = is_listened_at(abstract_socket_name(identity)) || is_listened_at(run_socket_path(identity));
    if (!taken && listen_as(identity)) break;
  }
}

// Any user can take an abstract name, so carry on if ours was taken. Commands try the socket file first, so the file
// alone is enough. Returns false if neither can be had.
bool ControlServer::listen_as(const std::string& identity) {
  const size_t before = listeners_.size();
  if (Descriptor listener = listen_at(abstract_socket_name(identity))) {
    listeners_.push_back(std::move(listener));
  } else if (errno != EADDRINUSE) {
    throw system_error(errno, "cannot open the management socket");
  }
  const std::string path = run_socket_path(identity);
  // A killed server leaves its socket behind.
  if (!is_listened_at(path)) unlink(path.c_str());
  if (Descriptor listener = listen_at(path)) {
    listeners_.push_back(std::move(listener));
    socket_files_.push_back(path);
  }
  return listeners_.size() > before;
}

bool ControlServer::listens_on(int descriptor) const {
  return std::ranges::find(listeners_, descriptor, &Descriptor::get) != listeners_.end();
}

void ControlServer::start(Disk& disk, Place place) {
  place_ = std::move(place);
  acceptor_ = std::thread([this, &disk] { accept_callers(disk); });
}

void ControlServer::stop() {
  stopping_ = true;
  for (const std::string& path : std::exchange(socket_files_, {})) unlink(path.c_str());
  if (acceptor_.joinable()) {
    shutdown(listeners_.front().get(), SHUT_RDWR);
    acceptor_.join();
  }
  for (Caller& caller : callers_) shutdown(caller.socket.get(), SHUT_RDWR);
  for (Caller& caller : callers_) caller.thread.join();
  callers_.clear();
  listeners_.clear();
}

void ControlServer::accept_callers(Disk& disk) {
  std::vector<pollfd> polled;
  polled.reserve(listeners_.size());
  for (const Descriptor& listener : listeners_) polled.push_back({listener.get(), POLLIN, 0});
  while (!stopping_) {
    poll(polled.data(), polled.size(), -1);
    for (const Descriptor& listener : listeners_) {
      try {
        if (Descriptor socket{accept4(listener.get(), nullptr, nullptr, SOCK_CLOEXEC)}) {
          welcome(disk, std::move(socket));
        } else if (errno == EMFILE || errno == ENFILE) {
          std::this_thread::sleep_for(std::chrono::milliseconds(100));
        }
      } catch (const std::exception& error) {
        log(LogLevel::kDebug, error.what());
      }
    }
  }
}

void ControlServer::welcome(Disk& disk, Descriptor socket) {
  callers_.remove_if([](Caller& caller) {
    if (!caller.done) return false;
    if (caller.thread.joinable()) caller.thread.join();
    return true;
  });
  if (const uid_t user = peer_of(socket.get()).uid; user != 0 && user != geteuid()) {
    return turn_away(socket.get(), EACCES,
                     fmt::format("the image is served by process {} of user {}; only the server's user and root may "
                                 "manage it",
                                 getpid(), geteuid()));
  }
  if (callers_.size() >= kMaxCallers)
    return turn_away(socket.get(), EAGAIN, "the server runs too many commands; try again");

  std::list<Caller> added(1);
  Caller& caller = added.front();
  caller.socket = std::move(socket);
  caller.thread = std::thread([this, &disk, &caller] {
    {
      Service service(disk, place_);
      answer_requests(caller.socket.get(), service);
    }
    shutdown(caller.socket.get(), SHUT_RDWR);
    caller.done = true;
  });
  callers_.splice(callers_.end(), added);
}

}  // namespace logdisk

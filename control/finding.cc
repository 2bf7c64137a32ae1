#include "control/finding.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sched.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>
#include <future>
#include <memory>
#include <string>
#include <system_error>
#include <utility>
#include <vector>

#include "control/channel.h"
#include "control/json.h"
#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/base/progress.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

Descriptor connect_by_identity(const std::string& identity) {
  Descriptor socket = connect_socket(run_socket_path(identity));
  return socket ? std::move(socket) : connect_socket(abstract_socket_name(identity));
}

// Needs CAP_SYS_ADMIN. A thread of its own enters the namespace, so that this one stays where it is.
Descriptor connect_in_network_of(pid_t process, const std::string& identity) {
  const auto connect_there = [&] {
    const Descriptor network(open(fmt::format("/proc/{}/ns/net", process).c_str(), O_RDONLY | O_CLOEXEC));
    if (!network || setns(network.get(), CLONE_NEWNET) != 0) return Descriptor();
    return connect_socket(abstract_socket_name(identity));
  };
  return std::async(std::launch::async, connect_there).get();
}

Descriptor connect_indirectly(const std::string& image, const std::string& identity) {
  std::vector<std::string> identities = alias_identities(image);
  for (const std::string& alias : identities) {
    if (Descriptor socket = connect_by_identity(alias)) return socket;
  }
  identities.push_back(identity);
  for (const pid_t process : serving_processes(image)) {
    for (const std::string& name : identities) {
      if (Descriptor socket = connect_in_network_of(process, name)) return socket;
    }
  }
  return {};
}

// No lock vouches for a former server, so its user must be one who could have put any file at the path anyway.
bool has_say_over(uid_t user, const std::string& path) {
  if (user == 0 || user == geteuid()) return true;
  std::error_code ignored;
  std::filesystem::path place = std::filesystem::absolute(path, ignored);
  struct stat status {};
  if (stat(place.c_str(), &status) == 0 && status.st_uid == user) return true;
  while (place.has_relative_path()) {
    place = place.parent_path();
    if (stat(place.c_str(), &status) == 0) return status.st_uid == user;
  }
  return false;
}

}  // namespace

std::unique_ptr<Session> connect_to_server(const std::string& image) {
  const std::string identity = store_identity(image);
  Descriptor socket = connect_by_identity(identity);
  if (!socket) socket = connect_indirectly(image, identity);
  return socket ? remote_session(std::move(socket)) : nullptr;
}

std::vector<FormerServer> former_servers(const std::string& path) {
  std::vector<FormerServer> found;
  for (const std::string& identity : path_socket_identities(path)) {
    Descriptor socket = connect_by_identity(identity);
    if (!socket || !has_say_over(peer_of(socket.get()).uid, path)) continue;
    std::unique_ptr<Session> session = remote_session(std::move(socket));
    try {
      const Json status = session->call({{"command", "status"}}, ignore_progress).result;
      // One that has lost nothing is just starting, or sees other files under the same names, as in a container.
      if (status.at("image_change").is_null()) continue;
      found.push_back({std::move(session), status.at("pid"), status.at("image_change")});
    } catch (const Error& error) {
      // It has just stopped, or is another user's.
      if (error.code() != ECANCELED && error.code() != EACCES) throw;
    }
  }
  return found;
}

}  // namespace logdisk

#include "cli/session.h"

#include <fmt/core.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "cli/terminal.h"
#include "control/finding.h"
#include "control/json.h"
#include "control/service.h"
#include "control/session.h"
#include "disk/disk.h"
#include "disk/image.h"
#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "engine/base/progress.h"
#include "engine/base/retry.h"
#include "engine/base/stall_watch.h"
#include "engine/base/units.h"
#include "engine/store/location.h"

namespace logdisk {
namespace {

class LocalSession : public Session {
 public:
  LocalSession(const std::string& image, Access access)
      : disk_(LockedImage(image, {access}), {.has_clients = false}), service_(disk_) {}

  Reply call(const Json& request, const Progress& progress) override {
    Reply reply = service_.call(request, progress);
    // A session that changes the image makes only one request, so stop now, which makes the change durable.
    if (disk_.active()) disk_.stop();
    return reply;
  }

 private:
  Disk disk_;
  Service service_;
};

// A session with the server of an RBD image. Ceph can hold that server up without limit, so a long silence is reported.
class WatchedSession : public Session {
 public:
  explicit WatchedSession(std::unique_ptr<Session> server) : server_(std::move(server)) {}

  Reply call(const Json& request, const Progress& progress) override {
    std::optional<StallWatch::Wait> wait(stalls_);
    return server_->call(request, [&](uint64_t done, uint64_t total) {
      progress(done, total);
      wait.emplace(stalls_);
    });
  }

 private:
  std::unique_ptr<Session> server_;
  StallWatch stalls_{[] { log(LogLevel::kWarning, "still waiting for the server; see its log and `ceph status`"); },
                     [] {}};
};

// What to do if the path now has another file than the one that a server was started on, and the new one is unserved.
enum class IfReplaced { kAskServer, kOpenFile, kRefuse };

// Clients see the server's image, so that is the one to read. But a change could be meant for either.
IfReplaced rule_for(Access access) { return access == Access::kRead ? IfReplaced::kAskServer : IfReplaced::kRefuse; }

// The session with a server whose file has left the path, or null.
std::unique_ptr<Session> connect_to_former_server(const std::string& image, IfReplaced rule) {
  const bool replaced = access(image.c_str(), F_OK) == 0;
  if (replaced && rule == IfReplaced::kOpenFile) return nullptr;
  std::vector<FormerServer> servers = former_servers(image);
  const auto new_file_is_served = [&] { return is_locked(image, Access::kWrite) && connect_to_server(image); };
  if (servers.empty() || new_file_is_served()) return nullptr;
  if (servers.size() > 1 || (replaced && rule == IfReplaced::kRefuse)) {
    std::string states;
    for (const FormerServer& server : servers) states += fmt::format(". Process {}: {}", server.process, server.change);
    throw Error(ESTALE, "'{}' could mean more than one image; stop the old server, or name its image as it says{}",
                image, states);
  }
  // A command may open several sessions.
  static std::string last_warning;
  const std::string warning = fmt::format("using process {}: {}", servers.front().process, servers.front().change);
  if (std::exchange(last_warning, warning) != warning) log(LogLevel::kWarning, warning);
  return std::move(servers.front().session);
}

std::unique_ptr<Session> reach(const std::string& image, Access access, IfReplaced rule) {
  return retry_while_busy([&]() -> std::unique_ptr<Session> {
    std::unique_ptr<Session> server = is_locked(image, access) ? connect_to_server(image) : nullptr;
    if (!server) server = connect_to_former_server(image, rule);
    if (server) return server;
    try {
      return std::make_unique<LocalSession>(image, access);
    } catch (const Error& error) {
      if (error.code() == EBUSY) server = connect_to_server(image);
      if (!server) throw;
    }
    return is_rbd(image) ? std::make_unique<WatchedSession>(std::move(server)) : std::move(server);
  });
}

// A server that cannot write shares its image with other readers, so the image may be served although it opened here.
void ask_sharing_server(const std::string& image, Json& status) {
  if (!is_locked(image, Access::kWrite)) return;
  const std::unique_ptr<Session> server = connect_to_server(image);
  try {
    if (server) {
      status = server->call({{"command", "status"}}, ignore_progress).result;
      return;
    }
  } catch (const Error& error) {
    if (error.code() != EACCES) throw;
  }
  const std::vector<pid_t> processes = serving_processes(image);
  if (!server && processes.empty()) return;
  log(LogLevel::kWarning,
      "the image's server cannot be asked, so its connections and counters are unknown; try as root");
  status["served"] = true;
  status["pid"] = processes.empty() ? Json() : Json(processes.front());
  status["unwritable"] = "it is open read-only";
}

Json ask_once(const std::string& image, Access access, const Json& request, const char* label) {
  // A check is of the file, as a repair is.
  const IfReplaced rule = request["command"] == "check" ? IfReplaced::kOpenFile : rule_for(access);
  // Only the server knows these, even one that cannot write and so lets the image be opened here too.
  const Json command = request.value("request", request).at("command");
  const bool for_server = command == "uri" || command == "clients";
  std::unique_ptr<Session> session =
      for_server && is_locked(image, Access::kWrite) ? connect_to_server(image) : nullptr;
  if (!session) session = reach(image, access, rule);
  if (label == nullptr) return session->call(request, ignore_progress).result;
  ProgressBar bar(label);
  return session->call(request, bar.callback()).result;
}

}  // namespace

std::unique_ptr<Session> open_session(const std::string& image, Access access) {
  return reach(image, access, rule_for(access));
}

Json ask(const std::string& image, Access access, const Json& request, const char* label) {
  // A server may stop in the middle of a request. A read-only request is then retried with whoever has the image next.
  // A killed server goes on accepting connections for a moment, so the pauses grow, to five seconds in all.
  for (std::chrono::milliseconds pause(20);; pause *= 2) {
    try {
      Json result = ask_once(image, access, request, label);
      if (request["command"] == "status" && !result["served"]) ask_sharing_server(image, result);
      return result;
    } catch (const Error& error) {
      if (error.code() != ECANCELED || access != Access::kRead || pause > std::chrono::seconds(3)) throw;
    }
    std::this_thread::sleep_for(pause);
  }
}

const std::string& as_name(const std::string& text) {
  if (Json::parse(to_text(text)) != text) throw Error(EINVAL, "the name is not UTF-8; check the terminal's encoding");
  return text;
}

std::string size_text(const Json& bytes) { return format_size(bytes.get<uint64_t>()); }

}  // namespace logdisk

#include "client/upstream.h"

#include <fmt/core.h>
#include <syslog.h>

#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <utility>

#include "engine/base/clock.h"
#include "engine/base/error.h"

namespace logdisk::client {
namespace {

// A restart is over in a moment, so attempts are frequent at first.
void pause_between_attempts(Patience& patience) {
  using std::chrono::milliseconds;
  patience.wait({}, patience.waited() < std::chrono::seconds(5) ? milliseconds(25) : milliseconds(500));
}

std::string name_to_resume_by(const std::string& description) {
  constexpr std::string_view kMark = "resume as ";
  const size_t mark = description.find(kMark);
  if (mark == std::string::npos) throw Error(EPROTO, "the server gave no name to resume by");
  const size_t start = mark + kMark.size();
  return description.substr(start, description.find(';', start) - start);
}

}  // namespace

std::string Target::full_name() const { return verb.empty() ? name : fmt::format("{}/{}/{}", name, verb, identity); }

std::optional<std::string> ask_why(const Target& target, Patience& patience) {
  constexpr std::string_view kRefused = "refused: ";
  Connection connection(true);
  if (connection.open(target.uri, "@why" + target.full_name(), patience) != Connection::Opening::kOpen) return {};
  const std::string answer = connection.description();
  if (!answer.starts_with(kRefused)) return {};
  return answer.substr(kRefused.size());
}

Connection connect_patiently(const Target& target, Patience& patience) {
  while (true) {
    Connection connection(target.resumable);
    const Connection::Opening opening = connection.open(target.uri, target.full_name(), patience);
    if (opening == Connection::Opening::kOpen) {
      patience.set_absence("");
      return connection;
    }
    // A server that is stopping or full refuses too, but not for good.
    if (opening == Connection::Opening::kRefused && target.resumable) {
      if (const auto reason = ask_why(target, patience)) throw Error(EACCES, "{}", *reason);
    }
    patience.set_absence(connection.failure());
    pause_between_attempts(patience);
  }
}

Upstream::Upstream(Target target, Patience& patience, const Record& record)
    : target_(std::move(target)),
      patience_(patience),
      record_(record),
      connection_(connect_patiently(target_, patience)),
      offer_(connection_.offer()) {
  if (target_.verb == "takeover") {
    target_.name = name_to_resume_by(connection_.description());
    record_.remember("name", target_.name);
  }
  if (target_.verb == "takeover" || target_.verb == "claim") target_.verb = "resume";
  patience_.renew();
}

void Upstream::drop(std::string_view cause) {
  connection_.abandon();
  if (!target_.resumable) throw Error(ENOTCONN, "{}, and this server cannot say whether writes were lost", cause);
  record_.log(LOG_WARNING, fmt::format("{}; I/O waits for the server", cause));
}

void Upstream::reconnect() {
  connection_ = connect_patiently(target_, patience_);
  // A server that was started read-only has lost nothing, so the writes can wait for the next one.
  while (connection_.offer().is_read_only() && !offer_.is_read_only()) {
    connection_.abandon();
    patience_.set_absence("it now serves the disk read-only");
    patience_.wait({}, std::chrono::seconds(1));
    connection_ = connect_patiently(target_, patience_);
  }
  const uint64_t bytes = connection_.offer().bytes;
  if (bytes < offer_.bytes) throw Error(EINVAL, "the disk shrank from {} to {} bytes", offer_.bytes, bytes);
  offer_.bytes = bytes;
  record_.log(LOG_NOTICE, fmt::format("resumed after {:.1f} s", seconds(patience_.waited())));
}

}  // namespace logdisk::client

// The one connection to the server, and its replacement when it is lost. Any error thrown from here is final.
//
// Resending requests is safe because of the name that is asked for. The server refuses it if an acknowledged write may
// have been lost, and cuts off this machine's earlier connections before it accepts it.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "client/connection.h"
#include "client/patience.h"
#include "client/record.h"

namespace logdisk::client {

struct Target {
  std::string uri;
  std::string name;        // The export.
  bool resumable = false;  // `name` is one that the server gave to resume by.
  std::string verb;        // attach, claim, takeover, resume or release. Empty for a client that does not write.
  std::string identity;    // SEAT/ATTACHMENT/HOST, with a verb.

  [[nodiscard]] std::string full_name() const;
};

// Returns once the server has accepted. Throws EACCES with the server's words if it refuses for good.
Connection connect_patiently(const Target& target, Patience& patience);

// The server's reason for refusing `target` for good, if it does.
std::optional<std::string> ask_why(const Target& target, Patience& patience);

class Upstream {
 public:
  Upstream(Target target, Patience& patience, const Record& record);

  [[nodiscard]] Connection& connection() { return connection_; }
  [[nodiscard]] const Export& offer() const { return offer_; }
  [[nodiscard]] bool is_resumable() const { return target_.resumable; }

  // Abandons the connection. Throws if no other may take its place.
  void drop(std::string_view cause);
  // Call after drop(). The disk may have grown.
  void reconnect();

 private:
  Target target_;
  Patience& patience_;
  const Record& record_;
  Connection connection_;
  Export offer_;
};

}  // namespace logdisk::client
